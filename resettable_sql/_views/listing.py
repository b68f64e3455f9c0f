"""The SQL view that lists a database's views and streams."""

from .._engines.engine import Engine
from .._engines.model import Name, State
from .._sql.lexer import literal
from .catalog import Catalog
from .definition import Stream
from .targets import Target

LISTING = "robust_views"
_LISTING_COLUMNS = {
    "schema_name": "TEXT",
    "name": "TEXT",
    "kind": "TEXT",
    "source": "TEXT",
    "sketch": "TEXT",
    "statistic": "TEXT",
    "capacity": "INTEGER",
    "noise": "TEXT",
    "group_count": "BIGINT",
    "epsilon": "DOUBLE",
    "state": "TEXT",
    "deletable": "TEXT",
    "clock": "TEXT",
}
# A listing that an earlier release stored lacks these.
LATER_COLUMNS = {"deletable", "clock"}
# SQLite joins at most 500 SELECTs at one level.
_UNION_WIDTH = 100


def listing_name(engine: Engine, database: str) -> Name:
    return Name(database, engine.sql.default_schema, LISTING)


def listing_query(engine: Engine, catalog: Catalog) -> str:
    """One row for each stream, and for each sketch of each view."""
    blank = ", ".join(f"CAST(NULL AS {kind}) AS {name}" for name, kind in _LISTING_COLUMNS.items())
    rows, current = [], literal(State.CURRENT)
    for stream in catalog.streams:
        known = [literal(text) for text in (_schema(stream.name), stream.name.name, "stream")]
        views = catalog.views_on(stream.name)
        deletable = _deletable(Target(engine, stream, views)) if views else "NULL"
        rows.append([*known, *["NULL"] * 7, current, deletable, _clock(engine, stream)])
    for view in catalog.views:
        table, state, of_stream = engine.sql.local(view.state), current, ("NULL", "NULL")
        if view.on_table:
            state = f"({engine.capture.state_query(view)})"
        elif source := catalog.stream_at(view.source):
            target = Target(engine, source, [view], alone=True)
            of_stream = _deletable(target), _clock(engine, source)
        for i, measure in enumerate(view.definition.measures):
            texts = (
                _schema(view.name),
                view.name.name,
                "view",
                view.source.name,
                measure.label,
                measure.statistic,
            )
            worst = (
                f"CASE WHEN count(s{i}_epsilon) = count(*) THEN coalesce(max(s{i}_epsilon), 0) END"
            )
            figures = (
                f"CASE WHEN {state} = {current} THEN (SELECT {figure} FROM {table}) END"
                for figure in ("count(*)", worst)
            )
            settings = str(measure.capacity), literal(measure.noise)
            rows.append([*map(literal, texts), *settings, *figures, state, *of_stream])
    return _union([f"SELECT {blank} WHERE 1 = 0", *(f"SELECT {', '.join(row)}" for row in rows)])


def _deletable(target: Target) -> str:
    return literal(", ".join(target.nameable()))


def _clock(engine: Engine, stream: Stream) -> str:
    return f"(SELECT shown FROM {engine.sql.local(stream.clock)})" if stream.time else "NULL"


def _union(selects: list[str]) -> str:
    if len(selects) <= _UNION_WIDTH:
        return " UNION ALL ".join(selects)
    parts = (selects[i : i + _UNION_WIDTH] for i in range(0, len(selects), _UNION_WIDTH))
    return _union([f"SELECT * FROM ({_union(part)})" for part in parts])


def _schema(name: Name) -> str:
    return ".".join(name.parts[1:-1])
