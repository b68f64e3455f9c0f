"""Telling quickly whether a statement can go to the engine as it is."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._engines.base import Engine
from .._functions import AGGREGATES, aggregate_name
from .._sql.commands import is_command
from .._sql.lexer import words_in
from .._sql.statements import Statement, has_inner_semicolon, split_script
from .._views.definition import View
from .._views.stored_sql import LISTING
from .keeper import Keeper

BEGINNINGS = {"begin", "start", "savepoint"}
ENDINGS = {"commit", "end", "rollback", "abort", "release"}
_MOVES_DATABASES = {"attach", "detach", "import", "use"}
_ALWAYS_ROUTED = BEGINNINGS | ENDINGS | _MOVES_DATABASES | {"prepare", "execute", "deallocate"}
_QUERIES = {"select", "from", "with"}
DEFINITIONS = {"create", "alter", "drop"}
REMOVALS = {"delete", "update", "merge", "truncate", "replace", "conflict"}
SKETCHES = {aggregate_name(kind) for kind in AGGREGATES}
# Without one of these words, or a watched name, a statement is none of our business.
_ALERTS = _ALWAYS_ROUTED | SKETCHES | {"materialized", "stream", "database", "schema", LISTING}


@dataclass(frozen=True)
class Direct:
    """A statement that goes to the engine as it is. It may append to logs, or read views."""

    feeds: Sequence[View] = ()
    reads: Sequence[View] = ()


PLAIN = Direct()


def classify(engine: Engine, keeper: Keeper, sql: str) -> Direct | None:
    """None for a statement that the router must take apart."""
    watchlist, words = keeper.watchlist_for(sql), words_in(sql)
    # Another process may have created a view, which a removal or a read must not pass by.
    if engine.shared_between_processes and (
        not words.isdisjoint(REMOVALS) or "robust_" in sql.lower() or "_estimates" in sql.lower()
    ):
        return None
    if not engine.runs_scripts and has_inner_semicolon(sql):
        return None
    if words.isdisjoint(_ALERTS) and words.isdisjoint(watchlist.words):
        return PLAIN
    statements = list(split_script(sql, engine.dialect, engine.is_complete))
    if any(map(_always_routed, statements)) or LISTING in words:
        return None
    concern = watchlist.concern(words)
    if concern.reads or concern.names_other:
        is_query = len(statements) == 1 and statements[0].verb in _QUERIES
        return Direct(reads=concern.reads) if is_query and not statements[0].writes else None
    if not concern.feeds:
        return PLAIN
    if not words.isdisjoint(REMOVALS | DEFINITIONS):
        return None
    if words.isdisjoint({"insert", "copy"}):
        return PLAIN
    elsewhere = any(view.id in keeper.elsewhere for view in concern.feeds)
    return None if len(statements) > 1 or concern.indirect or elsewhere else Direct(concern.feeds)


def moves_databases(statement: Statement) -> bool:
    return statement.verb in _MOVES_DATABASES or statement.head[:3] == ("copy", "from", "database")


def _always_routed(statement: Statement) -> bool:
    return (
        statement.verb in _ALWAYS_ROUTED
        or statement.head[:2] == ("drop", "schema")
        or is_command(statement)
        or moves_databases(statement)
    )
