"""CREATE STREAM, inside the caller's transaction."""

from .._engines.engine import Engine
from .._engines.model import Name
from .._sql.lexer import Lexemes, dotted, keys_at, outermost, scan, split, text_of
from .._views.catalog import Catalog, locked_views, new_id, record
from .._views.definition import Stream, View
from .._views.objects import drop
from .._views.targets import Target
from ..errors import StatementError
from .resets import truncate

# SQLite lets a column be called `like`.
_COMMON_TYPES = ("integer", "int", "bigint", "boolean", "real", "double", "numeric", "text", "blob")


def create_stream(engine: Engine, catalog: Catalog, name: Name, items: Lexemes) -> None:
    for _, lexeme in outermost(items):
        if lexeme.key in ("primary", "unique", "references", "foreign"):
            raise StatementError(
                f"The stream {name.name} keeps no rows, so it cannot enforce {lexeme.text}. "
                "Remove the constraint, or use a table."
            )
    columns = [_columns_like(engine, catalog, item) or text_of(item) for item in split(items)]
    columns_sql = ", ".join(columns)
    stream, existing = Stream(new_id(), name, columns_sql), catalog.stream_at(name)
    if existing and _words(engine, existing) == _words(engine, stream):
        truncate(engine, Target(engine, existing, locked_views(engine, existing)))
        return
    if existing:
        drop(engine, catalog, existing)
    engine.session.rows(f"CREATE TABLE {engine.sql.qualified(stream.shape)} ({stream.columns_sql})")
    engine.streams.create_facade(name, stream.shape)
    record(engine, stream)


def _words(engine: Engine, stream: Stream) -> list[str]:
    return [lexeme.text for lexeme in scan(stream.columns_sql, engine.sql.name)]


def _columns_like(engine: Engine, catalog: Catalog, item: Lexemes) -> str | None:
    parts, end = dotted(item, 1)
    if not (keys_at(item, 0, "like") and parts and end == len(item)):
        return None
    if located := engine.schema.locate(parts):
        stream = catalog.stream_at(located.name)
        return ", ".join(engine.streams.columns_like(stream.shape if stream else located.name))
    if item[1].key in _COMMON_TYPES:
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
