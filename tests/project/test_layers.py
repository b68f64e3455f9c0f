"""Imports point down the table in docs/architecture.md, and never run in a circle."""

import ast
import re
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT, TOP = Path(__file__).parents[2], "resettable_sql"
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in (ROOT / TOP).rglob("*.py")
}


@cache
def nodes_of(source):
    kinds = ast.Import | ast.ImportFrom | ast.Call
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, kinds)]


def imported_by(module, sources):
    """The package's modules that one names anywhere: in a function, for types, or in a string."""
    package, names = module.rpartition(".")[0], []
    for node in nodes_of(sources[module]):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
        elif called(node) in ("import_module", "__import__"):
            names.append(resolve_name(ast.literal_eval(node.args[0]), package))
    for name in names:
        while name and not {name, f"{name}.__init__"} & sources.keys():
            name = name.rpartition(".")[0]
        if name:
            yield name if name in sources else f"{name}.__init__"


def called(call):
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def faults(sources):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## Layers")[1].split("\n## ")[0], re.MULTILINE)
    depth = {part: i for i, row in enumerate(rows) for part in re.findall(r"`(\w+)`", row)}
    depth |= {"integrations": -2, "__init__": -1, "__main__": -1}
    graph = {module: set(imported_by(module, sources)) for module in sources}
    parts = {(a.split(".")[1], b.split(".")[1]) for a in graph for b in graph[a]}
    found = {f"{a} imports {b}" for a, b in parts if a != b and depth[a] >= depth[b]}
    inner = {b for a, b in parts if a == "integrations"} - {"integrations", "__init__"}
    found |= {f"integrations imports {part}" for part in inner}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        found.add(f"a circle: {error.args[1]}")
    return found


def test_imports_point_one_way():
    assert faults(SOURCES) == set()


@pytest.mark.parametrize(
    ("module", "line", "fault"),
    [
        ("_sql.lexer", "from .._progress import with_progress", "_sql imports _progress"),
        ("_sql.lexer", "from .. import _progress", "_sql imports _progress"),
        ("_sql.lexer", "import resettable_sql._progress as p", "_sql imports _progress"),
        ("_sql.lexer", "def f(): from resettable_sql import _progress", "_sql imports _progress"),
        ("_sql.lexer", "from resettable_sql import Error", "_sql imports __init__"),
        ("_sql.lexer", "importlib.import_module('.._progress', __package__)", "_sql imports"),
        ("_tables.folding", "from .._streams import syntax", "_tables imports _streams"),
        ("integrations._stored", "from .._sql.lexer import scan", "integrations imports _sql"),
        ("_engines.duck.schema", "if TYPE_CHECKING: from .engine import DuckEngine", "a circle"),
    ],
)
def test_any_spelling_is_caught(module, line, fault):
    changed = SOURCES | {f"{TOP}.{module}": line}
    assert any(found.startswith(fault) for found in faults(changed))


def private_members(source):
    """Those that it takes from an object other than `self`."""
    return {
        ast.unparse(node)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute)
        and re.fullmatch(r"_(?!_\w+__$)\w+", node.attr)
        and ast.unparse(node.value) != "self"
    }


def test_the_integrations_use_no_private_member():
    assert private_members("self._con._router.run(rs.__name__)") == {"self._con._router"}
    ours = [text for module, text in SOURCES.items() if module.startswith(f"{TOP}.integrations.")]
    assert ours
    assert set().union(*map(private_members, ours)) == set()
