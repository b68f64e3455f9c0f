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


def summarised(relation: DuckDBPyRelation, in_text: bool) -> DuckDBPyRelation:
    """With `in_text`, also where a sketch has been cast to text, as SUMMARIZE does."""
    values = [f"#{place}" for place in range(1, len(relation.types) + 1)]
    shown = [
        _shown_text(value) if in_text and kind == "VARCHAR" else _shown(value, kind)
        for value, kind in zip(values, relation.types, strict=True)
    ]
    if shown == values:
        return relation
    items = (
        f"{item} AS {quoted(name)}" for item, name in zip(shown, relation.columns, strict=True)
    )
    # The alias makes it a subquery. Otherwise positions would count the columns of a join's sides.
    return relation.set_alias(relation.alias).project(", ".join(items))


def _shown_text(text: str) -> str:
    is_whole = f"starts_with({text}, {_AS_TEXT}) AND TRY_CAST({text} AS BLOB) IS NOT NULL"
    figures = f"CAST({SUMMARY}({text}::BLOB) AS VARCHAR)"
    return f"CASE WHEN {is_whole} THEN {figures} ELSE {_hidden(text)} END"


def _hidden(text: str) -> str:
    return f"CASE WHEN contains({text}, {_AS_TEXT}) THEN '<holds a Sketch>' ELSE {text} END"


def _may_hold_sketch(kind: DuckDBPyType) -> bool:
    return "BLOB" in str(kind) or "VARIANT" in str(kind)


def _shown(value: str, kind: DuckDBPyType) -> str:
    if not _may_hold_sketch(kind):
        return value
    if kind.id == "blob":
        return f"{SUMMARY}({value})"
    if kind.id not in ("list", "array", "map", "struct", "tuple"):
        hidden = _hidden(f"CAST({value} AS VARCHAR)")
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
