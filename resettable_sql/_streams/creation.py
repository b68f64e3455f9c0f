"""CREATE STREAM and what a new view means for one, inside the caller's transaction."""

import re
from dataclasses import replace

from .._engines.engine import Engine
from .._engines.model import Name
from .._sql.lexer import Lexemes, dotted, keys_at, outermost, scan, split, text_of
from .._views.catalog import Catalog, locked_views, new_id, record
from .._views.definition import Stream, View
from .._views.objects import drop
from .._views.targets import Target
from ..errors import StatementError
from .clock import create_clock
from .resets import truncate
from .watermarks import is_watermark, read_watermark

# SQLite lets a column be called `like`.
_TYPES = re.compile(r"\w*int(eger)?|bool(ean)?|real|float|double|numeric|decimal|\w*char|text|blob")


def create_stream(engine: Engine, catalog: Catalog, name: Name, items: Lexemes) -> None:
    for _, lexeme in outermost(items):
        if lexeme.key in ("primary", "unique", "references", "foreign"):
            raise StatementError(
                f"The stream {name.name} keeps no rows, so it cannot enforce {lexeme.text}. "
                "Remove the constraint, or use a table."
            )
    watermarks = list(filter(is_watermark, split(items)))
    others = (item for item in split(items) if not is_watermark(item))
    columns = [_columns_like(engine, catalog, item) or text_of(item) for item in others]
    if len(watermarks) > 1 or not columns:
        raise StatementError(f"Give the stream {name.name} its columns, and one WATERMARK at most.")
    stream, existing = Stream(new_id(), name, ", ".join(columns)), catalog.stream_at(name)
    engine.session.rows(f"CREATE TABLE {engine.sql.qualified(stream.shape)} ({stream.columns_sql})")
    for watermark in watermarks:
        time, lateness = read_watermark(engine, stream.shape, watermark)
        stream = replace(stream, time=time, lateness=lateness)
    if existing and (_words(engine, existing), existing.time) == (
        _words(engine, stream),
        stream.time,
    ):
        engine.drop("TABLE", stream.shape)
        truncate(engine, Target(engine, existing, locked_views(engine, existing)))
        record(engine, replace(existing, lateness=stream.lateness))
        return
    if existing:
        drop(engine, catalog, existing)
    if stream.time:
        create_clock(engine, stream)
    engine.streams.create_facade(name, stream.shape)
    record(engine, stream)


def with_time(catalog: Catalog, view: View) -> View:
    """A new view keeps its rows' times if its source is a stream with a watermark."""
    stream = catalog.stream_at(view.source)
    if not (stream and stream.time):
        return view
    columns = sorted({*view.columns, stream.time.column})
    return View(view.id, view.name, replace(view.definition, time=stream.time, columns=columns))


def _words(engine: Engine, stream: Stream) -> list[str]:
    return [lexeme.text for lexeme in scan(stream.columns_sql, engine.sql.name)]


def _columns_like(engine: Engine, catalog: Catalog, item: Lexemes) -> str | None:
    parts, end = dotted(item, 1)
    if not (keys_at(item, 0, "like") and parts):
        return None
    if located := engine.schema.locate(parts):
        if end < len(item):
            raise StatementError(f"LIKE takes no options. Remove {text_of(item[end:]):.80}.")
        stream = catalog.stream_at(located.name)
        return ", ".join(engine.streams.columns_like(stream.shape if stream else located.name))
    if _TYPES.fullmatch(item[1].key):
        return None
    raise StatementError(f"Cannot copy the columns of {'.'.join(parts)}: there is no such table.")


def lost_erasure(engine: Engine, catalog: Catalog, view: View) -> str | None:
    """A warning, if a new view leaves its stream unable to erase by a key."""
    stream = catalog.stream_at(view.source)
    if stream is None:
        return None
    views = catalog.views_on(stream.name)
    after = Target(engine, stream, views)
    if others := [other for other in views if other.id != view.id]:
        lost = after.lost_keys(others)
    else:
        usable = [key for key in after.nameable(keys_only=True) if key[:5].lower() != "case "]
        lost = [] if usable else ["a key"]
    if not lost:
        return None
    return (
        f"A DELETE on the stream {stream.name.name} cannot erase by {', '.join(lost)}, which not "
        f"every sketch of the view {view.name.name} keeps. It may name "
        f"{', '.join(after.nameable()) or 'no key or group'}. Give every sketch that key, with "
        "FILTER in place of a CASE, or put the view on a stream of its own."
    )
