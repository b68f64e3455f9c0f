"""A real Jupyter kernel, and what its cells show."""

import os
import sys

from jupyter_client import KernelManager
from nbformat.v4 import output_from_msg

PATIENCE_SECONDS = 120


def offline_environment(home):
    """JupySQL depends on ploomber-core, whose telemetry and version check must stay off."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JUPYTER", "MPLBACKEND"))}
    return inherited | {
        "PLOOMBER_STATS_ENABLED": "false",
        "PLOOMBER_VERSION_CHECK_DISABLED": "1",
        "PLOOMBER_HOME_DIR": str(home),
        "HOME": str(home),
        "IPYTHONDIR": str(home / "ipython"),
    }


def kernel_manager(folder, kind=KernelManager):
    """For this interpreter, whatever kernels the user has installed. It opens no network port."""
    manager = kind(transport="ipc", ip=f"{folder}/kernel", connection_file=f"{folder}/kernel.json")
    manager.kernel_spec_manager.kernel_dirs = []
    assert manager.kernel_spec.argv[0] == sys.executable
    return manager


def text_of(outputs):
    """All that a cell printed, displayed or raised."""
    return "".join(
        f"{output.ename}: {output.evalue}"
        if output.output_type == "error"
        else output.get("text") or output.data["text/plain"] + "\n"
        for output in outputs
    )


class Kernel:
    def __init__(self, manager):
        self.manager, self.client = manager, manager.client()
        self.client.start_channels()
        self.client.wait_for_ready(PATIENCE_SECONDS)

    def outputs(self, cell, interrupt_at=None):
        """Press the stop button as soon as the cell has shown the text `interrupt_at`."""
        outputs = []

        def receive(message):
            nonlocal interrupt_at
            if message["msg_type"] in ("stream", "display_data", "execute_result", "error"):
                outputs.append(output_from_msg(message))
            if interrupt_at and interrupt_at in text_of(outputs):
                interrupt_at = None
                self.manager.interrupt_kernel()

        self.client.execute_interactive(
            cell, output_hook=receive, stop_on_error=False, timeout=PATIENCE_SECONDS
        )
        return outputs

    def __call__(self, cell):
        """The text of a cell that must succeed."""
        outputs = self.outputs(cell)
        assert all(output.output_type != "error" for output in outputs), text_of(outputs)
        return text_of(outputs)
