"""Imports point down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "resettable_sql"


def test_imports_point_one_way():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## The sampler")[0], re.MULTILINE)
    depth = {part: i for i, row in enumerate(rows) for part in re.findall(r"`(\w+)`", row)}
    depth |= {"__init__": -1, "__main__": -1}
    edges = set()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                modules = [node.module] if node.module else [name.name for name in node.names]
                edges |= {(parts[0], module.partition(".")[0]) for module in modules}
    assert ("_views", "_engines") in edges
    assert {(a, b) for a, b in edges if a != b and depth[a] >= depth[b]} == set()
