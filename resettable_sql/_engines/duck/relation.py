"""A relation as it may be shown: with each sketch's figures in place of its bytes."""

from typing import cast

from duckdb import DuckDBPyRelation
from duckdb.sqltypes import DuckDBPyType

from ..._sketch.envelope import MAGIC
from ..._sql.lexer import literal
from .functions import SUMMARY
from .types import quoted

# How a sketch begins once it is cast to text. Nesting doubles the backslash.
_AS_TEXT = literal(MAGIC.decode() + "\\")


def summarised(relation: DuckDBPyRelation) -> DuckDBPyRelation:
    if not any(map(_may_hold_sketch, relation.types)):
        return relation
    items = (
        f"{_shown(f'#{place}', kind)} AS {quoted(name)}"
        for place, (name, kind) in enumerate(zip(relation.columns, relation.types, strict=True), 1)
    )
    # The alias makes it a subquery. Otherwise positions would count the columns of a join's sides.
    return relation.set_alias(relation.alias).project(", ".join(items))


def _may_hold_sketch(kind: DuckDBPyType) -> bool:
    return "BLOB" in str(kind) or "VARIANT" in str(kind)


def _shown(value: str, kind: DuckDBPyType) -> str:
    if not _may_hold_sketch(kind):
        return value
    if kind.id == "blob":
        return f"{SUMMARY}({value})"
    if kind.id not in ("list", "array", "map", "struct", "tuple"):
        text = f"CAST({value} AS VARCHAR)"
        hidden = f"CASE WHEN contains({text}, {_AS_TEXT}) THEN '<holds a Sketch>' ELSE {text} END"
        return f"CAST({hidden} AS VARIANT)" if kind.id == "variant" else hidden
    members = cast(list[tuple[str, DuckDBPyType]], kind.children)
    if kind.id in ("list", "array"):
        return f"list_transform({value}, lambda _rs_e: {_shown('_rs_e', members[0][1])})"
    if kind.id == "map":
        entries = f"list_transform(map_entries({value}), lambda _rs_e: {_record('_rs_e', members)})"
        # Two sketches can have the same figures, and a map's keys must differ.
        return entries if _may_hold_sketch(members[0][1]) else f"map_from_entries({entries})"
    return f"CASE WHEN {value} IS NOT NULL THEN {_record(value, members)} END"


def _record(value: str, members: list[tuple[str, DuckDBPyType]]) -> str:
    fields = (
        (f"{quoted(name)} := " if name else "")
        + _shown(f"struct_extract_at({value}, {place})", kind)
        for place, (name, kind) in enumerate(members, 1)
    )
    return f"{'struct_pack' if members[0][0] else 'row'}({', '.join(fields)})"
