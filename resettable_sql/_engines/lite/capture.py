"""Row triggers that fill a view's change log on SQLite.

They read each row back from the table: NEW and OLD have no affinity, so an expression over them
can differ from the same expression in a query.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..._sketch.batch import MAX_WEIGHT, WEIGHT_RULE
from ..._sql.lexer import find, fold_case, literal, scan
from ...errors import InputError, StatementError
from ..messages import tagged_text
from ..model import Change, Feed, Name, State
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
_ROWIDS = ("rowid", "_rowid_", "oid")
# The table's alias in a trigger, where a table named new or old would hide the row.
_ROW = "_rs_row"
# Each column of a unique key, with its collation.
_Key = list[tuple[str, str]]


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
        rowid = self._rowid(feed.source)
        locator, keys, unforeseen = self._row_keys(feed.source, rowid)

        # REPLACE deletes the rows in its way without a trigger, so those are logged beforehand.
        at_risk = "".join(self._logging(feed, Change.REMOVED, _same(key, "NEW")) for key in keys)
        if unforeseen:
            at_risk += (
                f"INSERT INTO {engine.local(feed.log)} (change) "
                f"SELECT {Change.REBUILD.value} WHERE {' OR '.join(unforeseen)};"
            )
        # A row that the user's trigger inserts after that may be replaced unseen. For an updated
        # row, a fold asks the table.
        inserted = Change.UPDATED if self._writes_beforehand(feed.source) else Change.INSERTED
        old = self._logging(feed, Change.REMOVED, _same(locator, "OLD"))
        bodies = (
            at_risk,
            self._logging(feed, inserted, _same(locator, "NEW")),
            old + at_risk,
            self._logging(feed, Change.UPDATED, _same(locator, "NEW")),
            old,
        )
        for trigger, body in zip(_TRIGGERS, bodies, strict=True):
            name, event = engine.qualified(feed.private(trigger)), trigger.replace("_", " ")
            engine.rows(f"CREATE TRIGGER {name} {event} ON {source} BEGIN {body} END")
        self._create_probe(feed, rowid)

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
        rows = (
            f"SELECT {', '.join(columns)} FROM {source} AS {_ROW} WHERE {where} AND ({feed.where})"
        )
        return f"INSERT INTO {log} {clocks.in_schema(rows, change != Change.REMOVED)};"

    def _rowid(self, table: Name) -> str | None:
        """A name for the rowid that no column hides, or None if the table has no rowid."""
        engine, place = self._engine, {"table": table.name, "database": table.database}
        columns = engine.rows("SELECT name FROM pragma_table_xinfo($table, $database)", place)
        taken = {fold_case(name) for (name,) in columns}
        if not (rowid := next((name for name in _ROWIDS if name not in taken), None)):
            raise StatementError(f"The columns of {table.name} hide its rowid. Rename oid.")
        return None if engine.problem(f"SELECT {rowid} FROM {engine.qualified(table)}") else rowid

    def _row_keys(self, table: Name, rowid: str | None) -> tuple[_Key, list[_Key], list[str]]:
        """The key that finds one row, the unique keys that NEW has values for, and tests for
        when it does not show what will be stored in one."""
        engine, place = self._engine, {"table": table.name, "database": table.database}
        columns = engine.rows(
            "SELECT name, hidden, `notnull` AND dflt_value IS NOT NULL "
            "FROM pragma_table_xinfo($table, $database)",
            place,
        )
        locator = [(rowid, "BINARY")] if rowid else []
        keys, unforeseen = [locator] if rowid else [], []
        unique = "SELECT name, origin FROM pragma_index_list($table, $database) WHERE `unique`"
        for index, origin in engine.rows(unique, place):
            parts = engine.rows(
                "SELECT cid, coll FROM pragma_index_xinfo($index, $database) WHERE key",
                {"index": index, **place},
            )
            if any(cid == _EXPRESSION_COLUMN or columns[cid][1] for cid, _ in parts):
                unforeseen.append("1")
                continue
            # The index's collation, which need not be the column's.
            key = [(engine.quote(columns[cid][0]), engine.quote(coll)) for cid, coll in parts]
            keys.append(key)
            if origin == "pk" and not rowid:
                locator = key
            # OR REPLACE turns a NULL into the default after the BEFORE triggers have run.
            defaulted = (columns[cid][0] for cid, _ in parts if columns[cid][2])
            unforeseen += [f"NEW.{engine.quote(name)} IS NULL" for name in defaulted]
        return locator, keys, unforeseen

    def _writes_beforehand(self, table: Name) -> bool:
        """Whether a trigger of the user's may write before a row of the table is stored."""
        triggers = self._engine.rows(
            f"SELECT sql FROM {self._master(table)} WHERE type = 'trigger' "
            "AND tbl_name = $table COLLATE NOCASE AND name NOT GLOB '_rs_*'",
            {"table": table.name},
        )
        for (sql,) in triggers:
            tokens = list(scan(sql, "sqlite"))
            body = {token.key for token in tokens[find(tokens, "begin") :]}
            # SQLite stores CREATE TRIGGER, the bare name, and then the rest as typed.
            if tokens[3].key != "after" and body & {"insert", "replace", "update", "delete"}:
                return True
        return False

    def _master(self, table: Name) -> str:
        return f"{self._engine.quote(table.database)}.sqlite_master"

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
        whole = exists and engine.rows(f"SELECT * FROM {engine.qualified(probe)}")[0][0]
        return bool(whole) and not self._outdated(feed)

    def state(self, feed: Feed) -> State:
        if self._outdated(feed):
            return State.UNTRACKED
        return State(self._engine.rows(self._state_query(feed, self._engine.qualified))[0][0])

    def _outdated(self, feed: Feed) -> bool:
        """Whether these are release 0.1.0's triggers, on a table where they may find other rows
        than the one that changed."""
        master = self._master(feed.source)
        query = (
            f"SELECT 1 FROM {master} WHERE type = 'table' AND name = $table COLLATE NOCASE "
            "AND (lower(name) IN ('new', 'old') "
            "OR lower(sql) GLOB '*primary*collate*without*rowid*') "
            f"AND EXISTS (SELECT 1 FROM {master} WHERE name = $trigger AND NOT instr(sql, $alias))"
        )
        trigger = feed.private("after_insert").name
        values = {"table": feed.source.name, "trigger": trigger, "alias": f" AS {_ROW} "}
        return bool(self._engine.rows(query, values))

    def state_query(self, feed: Feed) -> str:
        return self._state_query(feed, self._engine.local)

    def _state_query(self, feed: Feed, named: Callable[[Name], str]) -> str:
        return (
            f"SELECT CASE WHEN NOT intact THEN '{State.UNTRACKED}' "
            f"WHEN EXISTS (SELECT 1 FROM {named(feed.log)}) THEN '{State.PENDING}' "
            f"ELSE '{State.CURRENT}' END AS _rs_state FROM {named(feed.private('intact'))}"
        )

    def _create_probe(self, feed: Feed, rowid: str | None) -> None:
        engine, probe = self._engine, feed.private("intact")
        on_source = f"tbl_name = {literal(feed.source.name)} COLLATE NOCASE"
        # A unique index that the triggers do not know lets REPLACE delete rows unseen. A trigger
        # that is newer than ours runs before them, and can stop them with RAISE. A new column can
        # take the rowid's name.
        hiding = f" OR type = 'table' AND instr(lower(sql), '{rowid}')" if rowid else ""
        risky = (
            f"{on_source} AND (type = 'index' AND sql LIKE 'CREATE UNIQUE%' "
            f"OR type = 'trigger' AND name NOT GLOB '_rs_*'{hiding})"
        )
        master = self._master(feed.source)
        known = [literal(sql) for (sql,) in engine.rows(f"SELECT sql FROM {master} WHERE {risky}")]
        engine.replace_view(
            probe,
            f"SELECT {len(_TRIGGERS)} = (SELECT count(*) FROM sqlite_master "
            f"WHERE {_triggers_of(feed)} AND {on_source}) "
            "AND NOT EXISTS (SELECT 1 FROM sqlite_master "
            f"WHERE {risky} AND sql NOT IN ({', '.join(known)})) AS intact",
        )

    def renamed_source(self, feed: Feed) -> Name | None:
        master = self._master(feed.source)
        found = self._engine.rows(f"SELECT tbl_name FROM {master} WHERE {_triggers_of(feed)}")
        return feed.source.beside(found[0][0]) if found else None


def width_error(error: Exception) -> StatementError | None:
    if not str(error).startswith("too many columns on _rs_"):
        return None
    return StatementError(
        "This view needs more columns in one table than SQLite allows, which is 2,000 by default. "
        "Each sketch takes five, and each member of each key takes one. Split the view in several."
    )


def _same(key: _Key, row: str) -> str:
    """The test for the table's rows that share NEW's or OLD's value of a key."""
    return " AND ".join(f"{_ROW}.{name} = {row}.{name} COLLATE {how}" for name, how in key)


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
