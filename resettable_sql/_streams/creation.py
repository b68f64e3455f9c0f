"""CREATE STREAM, inside the caller's transaction."""

from .._engines.engine import Engine
from .._engines.model import Name
from .._sql.lexer import Lexemes, outermost, text_of
from .._views.catalog import Catalog, new_id, record
from .._views.definition import Stream
from .._views.objects import drop
from ..errors import StatementError
from .resets import truncate


def create_stream(engine: Engine, catalog: Catalog, name: Name, columns: Lexemes) -> None:
    for _, lexeme in outermost(columns):
        if lexeme.key in ("primary", "unique", "references", "foreign"):
            raise StatementError(
                f"The stream {name.name} keeps no rows, so it cannot enforce {lexeme.text}. "
                "Remove the constraint, or use a table."
            )
    stream, existing = Stream(new_id(), name, text_of(columns)), catalog.stream_at(name)
    if existing and existing.columns_sql == stream.columns_sql:
        truncate(engine, existing)
        return
    if existing:
        drop(engine, catalog, existing)
    engine.session.rows(f"CREATE TABLE {engine.sql.qualified(stream.shape)} ({stream.columns_sql})")
    engine.streams.create_facade(name, stream.shape)
    record(engine, stream)
