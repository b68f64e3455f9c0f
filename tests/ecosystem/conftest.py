import tempfile
from pathlib import Path

import pytest
from ecosystem.support import Kernel, kernel_manager, offline_environment


@pytest.fixture(params=["duckdb", "sqlite"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def kernel():
    # Not under tmp_path, which can be too long for the name of a socket.
    with tempfile.TemporaryDirectory() as folder:
        manager = kernel_manager(folder)
        manager.start_kernel(cwd=folder, env=offline_environment(Path(folder)))
        try:
            running = Kernel(manager)
            yield running
            running.client.stop_channels()
        finally:
            manager.shutdown_kernel(now=True)
