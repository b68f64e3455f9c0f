"""Row triggers that fill a view's change log on SQLite.

They read each row back from the table: NEW and OLD have no affinity, so an expression over them
can differ from the same expression in a query.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..._sketch.batch import MAX_WEIGHT, WEIGHT_RULE
from ..._sql.lexer import fold_case, literal
from ...errors import InputError, StatementError
from ..messages import tagged_text
from ..model import Change, Feed, Name, State, marking
from ..roles import Capture
from . import clocks

if TYPE_CHECKING:
    from .engine import LiteEngine

_TRIGGERS = ("before_insert", "after_insert", "before_update", "after_update", "before_delete")
_BAD_WEIGHTS = {
    "typeof({}) IN ('text', 'blob')": "a weight that is not a number",
    "{} < 0": "a negative weight",
    f"{{}} > {MAX_WEIGHT}": "an infinite or too large weight",
}
_EXPRESSION_COLUMN = -2


class LiteCapture(Capture):
    def __init__(self, engine: "LiteEngine") -> None:
        self._engine = engine

    def install(self, feed: Feed) -> None:
        engine, source = self._engine, self._engine.local(feed.source)
        columns = [f"{expression} AS {name}" for name, expression in feed.identities.items()]
        columns += [f"{weight} AS {name}" for name, (weight, _) in feed.weighings.items()]
        # Folds read this view, which SQLite keeps in step with the triggers through any RENAME.
        rows = f"SELECT {', '.join(columns)} FROM {source} WHERE {feed.where}"
        engine.replace_view(feed.private("rows"), clocks.in_schema(rows))
        locator, keys = self._row_keys(feed.source)

        def row(age: str) -> str:
            return " AND ".join(f"{source}.{column} = {age}.{column}" for column in locator)

        # REPLACE deletes the rows in its way without a trigger, so those are logged beforehand.
        rebuild = marking(engine.local(feed.log), Change.REBUILD) + ";"
        at_risk = "".join(self._logging(feed, Change.REMOVED, k) if k else rebuild for k in keys)
        old = self._logging(feed, Change.REMOVED, row("OLD"))
        bodies = (
            at_risk,
            self._logging(feed, Change.INSERTED, row("NEW")),
            old + at_risk,
            self._logging(feed, Change.UPDATED, row("NEW")),
            old,
        )
        for trigger, body in zip(_TRIGGERS, bodies, strict=True):
            name, event = engine.qualified(feed.private(trigger)), trigger.replace("_", " ")
            engine.rows(f"CREATE TRIGGER {name} {event} ON {source} BEGIN {body} END")
        self._create_probe(feed)

    def _logging(self, feed: Feed, change: Change, where: str) -> str:
        columns = [str(change.value), *feed.identities.values()]
        for weight, counts in feed.weighings.values():
            refusals = " ".join(
                f"WHEN {counts} AND {test} THEN RAISE(ABORT, {literal(tagged_text(error))})"
                for test, error in _refusals(feed, weight)
            )
            columns.append(
                "NULL" if change == Change.REMOVED else f"CASE {refusals} ELSE {weight} END"
            )
        log, source = self._engine.local(feed.log), self._engine.local(feed.source)
        rows = f"SELECT {', '.join(columns)} FROM {source} WHERE {where} AND ({feed.where})"
        return f"INSERT INTO {log} {clocks.in_schema(rows, change != Change.REMOVED)};"

    def _row_keys(self, table: Name) -> tuple[list[str], list[str | None]]:
        """The columns that find one row, and for each unique key a test for the rows that share
        NEW's value of it. The test is None for a key that is computed."""
        engine, place = self._engine, {"table": table.name, "database": table.database}
        columns = engine.rows(
            "SELECT name, pk, hidden, CASE WHEN `notnull` THEN dflt_value END "
            "FROM pragma_table_xinfo($table, $database)",
            place,
        )
        keys: list[str | None] = []
        names = {fold_case(name) for name, *_ in columns}
        rowid = next((name for name in ("rowid", "_rowid_", "oid") if name not in names), None)
        if rowid and not engine.problem(f"SELECT {rowid} FROM {engine.qualified(table)}"):
            locator = [rowid]
            keys.append(f"{rowid} = NEW.{rowid}")
        elif not (locator := [engine.quote(name) for name, pk, *_ in columns if pk]) or not rowid:
            raise StatementError(f"The columns of {table.name} hide its rowid. Rename oid.")
        unique = "SELECT name FROM pragma_index_list($table, $database) WHERE `unique`"
        for (index,) in engine.rows(unique, place):
            parts = engine.rows(
                "SELECT cid, coll FROM pragma_index_xinfo($index, $database) WHERE key",
                {"index": index, **place},
            )
            tests = []
            for position, collation in parts:
                if position == _EXPRESSION_COLUMN or columns[position][2]:
                    keys.append(None)
                    break
                name, default = engine.quote(columns[position][0]), columns[position][3]
                # OR REPLACE turns a NULL into the default after the BEFORE triggers have run.
                new = f"coalesce(NEW.{name}, {default})" if default else f"NEW.{name}"
                tests.append(f"{name} = {new} COLLATE {engine.quote(collation)}")
            else:
                keys.append(" AND ".join(tests))
        return locator, keys

    def remove(self, feed: Feed) -> None:
        for trigger in _TRIGGERS:
            name = self._engine.qualified(feed.private(trigger))
            self._engine.rows(f"DROP TRIGGER IF EXISTS {name}")

    def discard(self, feed: Feed) -> None:
        self.remove(feed)
        for role in ("rows", "intact"):
            self._engine.rows(f"DROP VIEW IF EXISTS {self._engine.qualified(feed.private(role))}")

    def log_columns(self, feed: Feed) -> dict[str, str]:
        return dict.fromkeys(feed.names, "")  # no affinity, so values stay as they are

    def source_rows(self, feed: Feed) -> str:
        return self._engine.qualified(feed.private("rows"))

    def gated_rows(self, feed: Feed, gate: str) -> str:
        return f"({gate}) CROSS JOIN {self._engine.local(feed.private('rows'))}"

    def check_rows(self, feed: Feed) -> None:
        rows = f"FROM {self._engine.qualified(feed.source)} WHERE ({feed.where})"
        for weight, counts in feed.weighings.values():
            for test, error in _refusals(feed, weight):
                if self._engine.rows(f"SELECT 1 {rows} AND {counts} AND {test} LIMIT 1"):
                    raise error

    def intact(self, feed: Feed) -> bool:
        engine, probe = self._engine, feed.private("intact")
        exists = engine.locate([probe.database, probe.name])
        return bool(exists and engine.rows(f"SELECT * FROM {engine.qualified(probe)}")[0][0])

    def state(self, feed: Feed) -> State:
        return State(self._engine.rows(self._state_query(feed, self._engine.qualified))[0][0])

    def state_query(self, feed: Feed) -> str:
        return self._state_query(feed, self._engine.local)

    def _state_query(self, feed: Feed, named: Callable[[Name], str]) -> str:
        return (
            f"SELECT CASE WHEN NOT intact THEN '{State.UNTRACKED}' "
            f"WHEN EXISTS (SELECT 1 FROM {named(feed.log)}) THEN '{State.PENDING}' "
            f"ELSE '{State.CURRENT}' END AS _rs_state FROM {named(feed.private('intact'))}"
        )

    def _create_probe(self, feed: Feed) -> None:
        engine, probe = self._engine, feed.private("intact")
        on_source = f"tbl_name = {literal(feed.source.name)} COLLATE NOCASE"
        # A unique index that the triggers do not know lets REPLACE delete rows unseen. A trigger
        # that is newer than ours runs before them, and can stop them with RAISE.
        risky = (
            f"{on_source} AND (type = 'index' AND sql LIKE 'CREATE UNIQUE%' "
            "OR type = 'trigger' AND name NOT GLOB '_rs_*')"
        )
        master = f"{engine.quote(feed.source.database)}.sqlite_master"
        known = [literal(sql) for (sql,) in engine.rows(f"SELECT sql FROM {master} WHERE {risky}")]
        engine.replace_view(
            probe,
            f"SELECT {len(_TRIGGERS)} = (SELECT count(*) FROM sqlite_master "
            f"WHERE {_triggers_of(feed)} AND {on_source}) "
            "AND NOT EXISTS (SELECT 1 FROM sqlite_master "
            f"WHERE {risky} AND sql NOT IN ({', '.join(known)})) AS intact",
        )

    def renamed_source(self, feed: Feed) -> Name | None:
        master = f"{self._engine.quote(feed.source.database)}.sqlite_master"
        found = self._engine.rows(f"SELECT tbl_name FROM {master} WHERE {_triggers_of(feed)}")
        return feed.source.beside(found[0][0]) if found else None


def _triggers_of(feed: Feed) -> str:
    names = ", ".join(f"'{feed.private(trigger).name}'" for trigger in _TRIGGERS)
    return f"type = 'trigger' AND name IN ({names})"


def _refusals(feed: Feed, weight: str) -> list[tuple[str, InputError]]:
    return [
        (
            test.format(f"(+({weight}))"),
            InputError(f"The view {feed.view.name} found {what} in {weight}. {WEIGHT_RULE}"),
        )
        for test, what in _BAD_WEIGHTS.items()
    ]
