"""Reading the text that a user sends into a Request, whose kind decides who handles it.

Most text is told from its words alone, since it can be long and most of it is not our business.
"""

from dataclasses import dataclass
from enum import Enum, auto

from .._engines.engine import Engine
from .._functions import AGGREGATES, aggregate_name
from .._sql.commands import is_command
from .._sql.lexer import words_in
from .._sql.statements import DEFINITIONS, Statement, has_inner_semicolon, split_script
from .._views.listing import LISTING
from .watchlist import Mentions, Watchlist


class Kind(Enum):
    PLAIN = auto()  # touches no view or stream
    SCRIPT = auto()  # several statements, of which some are ours
    QUERY = auto()  # only reads, and may read a view
    APPEND = auto()  # only adds rows to tracked tables
    CHANGE = auto()  # any other statement that names a view, a stream or a tracked table
    COMMAND = auto()  # CREATE, DROP or REFRESH of a view or a stream
    BOUNDARY = auto()  # begins or ends a transaction or a savepoint
    SESSION = auto()  # changes what names or expressions mean
    PREPARED = auto()  # PREPARE, EXECUTE or DEALLOCATE


ENDINGS = {"commit", "end", "rollback", "abort", "release"}
REMOVALS = {"delete", "update", "merge", "truncate", "replace", "conflict"}
SKETCHES = {aggregate_name(kind) for kind in AGGREGATES}
_BY_VERB = {
    **dict.fromkeys(["begin", "start", "savepoint", *ENDINGS], Kind.BOUNDARY),
    **dict.fromkeys(["attach", "detach", "import", "use", "set", "reset", "pragma"], Kind.SESSION),
    **dict.fromkeys(["prepare", "execute", "deallocate"], Kind.PREPARED),
}
_STEADY = {"select", "from", "with", "insert", "update", "delete"}
_LITE_PRAGMA = "pragma", "sqlite"  # no side session needs to hear of it
# Without one of these words, or a watched name, a statement is plain.
_ALERTS = {*_BY_VERB, *SKETCHES, "materialized", "stream", "database", "schema", LISTING}


@dataclass(frozen=True)
class Request:
    kind: Kind
    statement: Statement
    words: set[str]
    mentions: Mentions
    # Whether a stale watchlist could do more harm than to delay a fold.
    needs_catalog: bool
    is_steady: bool  # whether it surely leaves the transaction and the search path as they are


def read_request(engine: Engine, watchlist: Watchlist, sql: str) -> Request:
    statement, words = Statement(sql, engine.sql.name), words_in(sql)
    mentions = watchlist.mentions(words)
    must_split = not engine.sql.runs_scripts and has_inner_semicolon(sql)
    if not (mentions or must_split or words & _ALERTS):
        kind = Kind.PLAIN
    elif (parts := list(split_script(sql, engine.sql.name))) == [statement]:
        kind = _kind_of(engine, statement, words, mentions)
    else:
        kinds = (read_request(engine, watchlist, part.text).kind for part in parts)
        kind = Kind.SCRIPT if must_split or any(k is not Kind.PLAIN for k in kinds) else Kind.PLAIN
    needs_catalog = kind in (Kind.CHANGE, Kind.COMMAND)
    if engine.schema.is_shared and kind in (Kind.PLAIN, Kind.QUERY, Kind.APPEND):
        # Another process may have created a view, which a removal or a read must not pass by.
        reads = "robust_" in sql.lower() or "_estimates" in sql.lower()
        needs_catalog = reads or not words.isdisjoint(REMOVALS | DEFINITIONS)
    is_steady = kind is Kind.COMMAND or (
        kind in (Kind.QUERY, Kind.APPEND, Kind.CHANGE) and statement.verb in _STEADY
    )
    return Request(kind, statement, words, mentions, needs_catalog, is_steady)


def _kind_of(engine: Engine, statement: Statement, words: set[str], mentions: Mentions) -> Kind:
    head = statement.head
    if head[:2] == ("set", "variable") or (statement.verb, statement.dialect) == _LITE_PRAGMA:
        return Kind.CHANGE if mentions.any_view else Kind.PLAIN
    if head[:3] == ("copy", "from", "database"):
        return Kind.SESSION
    if statement.verb in _BY_VERB:
        return _BY_VERB[statement.verb]
    if is_command(statement):
        return Kind.COMMAND
    if head[:2] == ("drop", "schema"):
        return Kind.CHANGE
    if mentions.any_view or mentions.any_stream or LISTING in words or words & SKETCHES:
        only_reads = statement.verb in ("select", "from", "with") and not statement.writes
        return Kind.QUERY if only_reads else Kind.CHANGE
    if mentions.by_source and not words.isdisjoint(REMOVALS | DEFINITIONS):
        return Kind.CHANGE
    if not mentions.by_source or words.isdisjoint({"insert", "copy"}):
        return Kind.PLAIN
    return Kind.CHANGE if mentions.indirect else Kind.APPEND
