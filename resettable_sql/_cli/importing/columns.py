"""The target's columns, and which of a file's fields fill them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ..._engines.duck.schema import DuckSchema
from ..._engines.engine import Engine
from ..._engines.model import Name
from ...errors import InputError
from .source import Field, Source

# SQLite reads a declared type in this order. The last three are its users' conventions.
_DECLARED = {
    "INT": "BIGINT",
    "CHAR|CLOB|TEXT": "VARCHAR",
    "REAL|FLOA|DOUB": "DOUBLE",
    "^NUM|^DEC": "NUMERIC",
    "^BOOL": "BOOLEAN",
    "^DATETIME|^TIMESTAMP": "TIMESTAMP",
    "^DATE$": "DATE",
}
_MAX_LISTED = 20


class Column(NamedTuple):
    name: str
    # DuckDB's name for it. On SQLite also NUMERIC, and ANY for a column that takes what comes.
    type: str
    is_required: bool
    has_default: bool


def columns_of(engine: Engine, table: Name) -> list[Column]:
    """Those that an INSERT can fill."""
    if isinstance(schema := engine.schema, DuckSchema):
        items = "column_name, data_type, NOT is_nullable, column_default IS NOT NULL"
        rest = "AND NOT is_generated ORDER BY column_index ASC"
        return [Column(*row) for row in schema.facts(items, "columns", table, rest)]
    rows = engine.session.rows(
        'SELECT name, upper(type), "notnull", dflt_value IS NOT NULL, '
        "pk = 1 AND upper(type) = 'INTEGER' AND max(pk) OVER () = 1 "
        "FROM pragma_table_info($name, $database) ORDER BY cid",
        table._asdict(),
    )
    return [
        Column(name, _type_of(declared), not_null and not is_row_id, has_default or is_row_id)
        for name, declared, not_null, has_default, is_row_id in rows
    ]


def _type_of(declared: str) -> str:
    return next((kind for words, kind in _DECLARED.items() if re.search(words, declared)), "ANY")


def loose(name: str) -> str:
    """The same for `User ID` and `user_id`."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def listed(names: Iterable[str]) -> str:
    shown = [f"{name:.60}" or "(no name)" for name in names]
    return ", ".join(shown[:_MAX_LISTED]) + ", ..." * (len(shown) > _MAX_LISTED)


def matched(source: Source, columns: list[Column], target: str) -> dict[Column, Field]:
    """Adds a note to the source for whatever is left over on either side."""
    found: dict[Column, Field] = {}
    extra, exact = [], {column.name: [column] for column in columns}
    for field in source.fields:
        alike = exact.get(field.name) or [c for c in columns if loose(c.name) == loose(field.name)]
        if not alike:
            extra.append(field.name)
        elif len(alike) > 1:
            raise InputError(
                f"The column {field.name} of {source.origin} could mean any of "
                f"{listed(c.name for c in alike)}. Spell it as one of them."
            )
        elif (other := found.setdefault(alike[0], field)) is not field:
            if field.type != "JSON":
                raise InputError(
                    f"The header of {source.origin} has both {other.name} and {field.name} for the "
                    f"column {alike[0].name}. Rename or remove one."
                )
            # Each object may spell it in its own way.
            found[alike[0]] = field._replace(sql=f"coalesce({other.sql}, {field.sql})")
    missing = [column for column in columns if column not in found and not column.has_default]
    lacks = listed(column.name for column in missing or columns)
    if extra and (missing or not found):
        raise InputError(
            f"{source.origin} has no column {lacks}, and {target} has no column {listed(extra)}. "
            "Correct the names in the file, or add the missing columns to it."
        )
    if required := [column.name for column in missing if column.is_required]:
        raise InputError(
            f"{source.origin} has no column {listed(required)}, which {target} requires. Add it."
        )
    if extra:
        source.notes.append(f"Left out {listed(extra)}: {target} has no such column.")
    if missing:
        source.notes.append(f"Filled {lacks} with NULL: {source.origin} has no such column.")
    return found
