"""The tutorial runs from top to bottom, each cell twice, and shows what its prose says."""

import copy
import re
import tempfile
from pathlib import Path

import nbformat
from ecosystem.support import PATIENCE_SECONDS, kernel_manager, offline_environment, text_of
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

TUTORIAL = Path(__file__).parents[2] / "notebooks" / "tutorial.ipynb"


def code_cells():
    return [cell for cell in nbformat.read(TUTORIAL, 4).cells if cell.cell_type == "code"]


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"\d[\d,]*(?:\.\d+)?", text)]


def readings(outputs, truths):
    """The estimate, lower and upper bound in each row of a table, which must hold these truths."""
    header, *lines = text_of(outputs).splitlines()
    assert header.split()[-4:] == ["estimate", "lower", "upper", "truth"]
    rows = [numbers(line)[-4:] for line in lines]
    assert [truth for *_, truth in rows] == truths
    assert all(lower <= truth <= upper for _, lower, upper, truth in rows)
    return [row[:3] for row in rows]


def plots(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


def check_load(outputs):
    assert text_of(outputs) == "334,264 flights have a tail number.\n"


def check_functions(outputs):
    rows = readings(outputs, [96_374, 85_684, 75_526])
    assert all(lower < upper < 1.15 * lower for _, lower, upper in rows)


def check_table(outputs):
    *sampled, last = readings(outputs, [251_411, 199_791, 101_701, 16_804])
    assert all(lower < upper < 1.25 * lower for _, lower, upper in sampled)
    assert last == [16_804] * 3


def check_blob(outputs):
    assert "<Sketch card: 16,804, exact>" in text_of(outputs)


def check_stream(outputs):
    (before, *_), (after, *_) = readings(outputs, [251_411, 212_047])
    assert after < 0.95 * before


def check_plot(outputs):
    assert "held at 18 of 18 steps" in text_of(outputs)
    assert plots(outputs) == 1


def check_dashboard(outputs):
    [total] = [line for line in text_of(outputs).splitlines() if "All airports" in line]
    assert numbers(total)[1] < 212_047 < numbers(total)[2]
    assert text_of(outputs).count("<Sketch card: about") == 8


def check_panels(outputs):
    assert "held at 104 of 104 points" in text_of(outputs)
    assert plots(outputs) == 1


def check_window(outputs):
    assert "held at 53 of 53 steps" in text_of(outputs)
    assert plots(outputs) == 1


def check_attack(outputs):
    lines = text_of(outputs).splitlines()
    estimate, _, upper, truth = numbers(lines[0])
    assert lines[0].startswith("standard: ")
    assert estimate < upper < 0.85 * truth
    estimate, _, _, truth = numbers(lines[2])
    assert lines[2].startswith("robust: ")
    assert abs(estimate / truth - 1) < 0.2  # five standard errors
    assert "held at 4,000 of 4,000 moves" in lines[3]
    assert plots(outputs) == 1


def test_each_cell_shows_the_same_when_run_twice():
    cells = [copy.deepcopy(cell) for cell in code_cells() for _ in range(2)]
    notebook = nbformat.v4.new_notebook()
    notebook.cells = cells
    with tempfile.TemporaryDirectory() as folder:
        manager = kernel_manager(folder, AsyncKernelManager)
        client = NotebookClient(notebook, manager, timeout=PATIENCE_SECONDS)
        client.execute(cwd=folder, env=offline_environment(Path(folder)), cleanup_kc=True)
    for cell in cells:
        # A slow machine shows progress, and Matplotlib may say that it is listing fonts.
        results = [output for output in cell.outputs if output.get("name") != "stderr"]
        assert "Warning" not in text_of(cell.outputs)
        globals()[f"check_{cell.id}"](results)


def test_it_is_stored_with_the_outputs_of_one_run():
    for count, cell in enumerate(code_cells(), 1):
        assert cell.execution_count == count
        globals()[f"check_{cell.id}"](cell.outputs)
