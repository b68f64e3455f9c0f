"""Row triggers that fill a view's change log on SQLite.

They read each row back from the table: NEW and OLD have no affinity, so an expression over them
can differ from the same expression in a query.
"""

from collections.abc import Callable, Sequence

from ..._sketch.batch import MAX_WEIGHT, WEIGHT_RULE
from ..._sql.lexer import find, fold_case, literal, scan
from ...errors import InputError, StatementError
from ..messages import tagged_text
from ..model import ROW_IDS, Change, Name, State
from ..projection import Projection
from ..roles import Capture
from . import clocks
from .dialect import SQL
from .inspector import LiteInspector
from .schema import LiteSchema

_TRIGGERS = ("before_insert", "after_insert", "before_update", "after_update", "before_delete")
_BAD_WEIGHTS = {
    "typeof({}) IN ('text', 'blob')": "a weight that is not a number",
    "{} < 0": "a negative weight",
    f"{{}} > {MAX_WEIGHT}": "an infinite or too large weight",
}
_EXPRESSION_COLUMN = -2
# The table's alias in a trigger, where a table named new or old would hide the row.
_ROW = "_rs_row"
_COLUMNS = "pragma_table_xinfo($table, $database)"
# Each column of a unique key, with its collation.
_Key = list[tuple[str, str]]


class LiteCapture(Capture):
    def __init__(self, schema: LiteSchema, inspector: LiteInspector) -> None:
        self._schema, self._session, self._inspector = schema, schema.session, inspector

    def create_log(self, view: Projection) -> None:
        columns = view.names  # with no affinity, so values stay as they are
        if view.joins:
            # Each compares as the source's column does.
            source, columns = f" FROM {SQL.qualified(view.source)}", []
            for place, column in enumerate(map(SQL.quote, view.columns)):
                [(_, affinity)] = self._schema.describe(f"SELECT {column}{source}")
                collation = self._inspector.collation("SELECT ", column, source, None) or "BINARY"
                columns.append(f"c{place} {affinity} COLLATE {SQL.quote(collation)}")
        listed = ", ".join(["change TINYINT", *columns])
        self._session.rows(f"CREATE TABLE {SQL.qualified(view.log)} ({listed})")

    def install(self, view: Projection) -> None:
        source = SQL.local(view.source)
        # Folds read these views, which SQLite keeps in step with the triggers through any RENAME.
        rows = view.over(SQL, view.joined(SQL, source, SQL.local))
        if view.joins:
            changes = view.changes(SQL, SQL.local(view.log), SQL.local)
            self._schema.replace_view(view.private("changes"), changes)
            self._watch_lookups(view)
        # With joins no trigger has checked the rows, so the view must.
        self._schema.replace_view(
            view.private("rows"), rows if view.joins else clocks.in_schema(rows)
        )
        rowid = self._rowid(view.source)
        locator, keys, unforeseen = self._row_keys(view.source, rowid)

        # REPLACE deletes the rows in its way without a trigger, so those are logged beforehand.
        at_risk = "".join(self._logging(view, Change.REMOVED, _same(key, "NEW")) for key in keys)
        if unforeseen:
            at_risk += (
                f"INSERT INTO {SQL.local(view.log)} (change) "
                f"SELECT {Change.REBUILD.value} WHERE {' OR '.join(unforeseen)};"
            )
        # A row that the user's trigger inserts after that may be replaced unseen. For an updated
        # row, a fold asks the table.
        inserted = Change.UPDATED if self._writes_beforehand(view.source) else Change.INSERTED
        old = self._logging(view, Change.REMOVED, _same(locator, "OLD"))
        bodies = (
            at_risk,
            self._logging(view, inserted, _same(locator, "NEW")),
            old + at_risk,
            self._logging(view, Change.UPDATED, _same(locator, "NEW")),
            old,
        )
        for trigger, body in zip(_TRIGGERS, bodies, strict=True):
            name, event = SQL.qualified(view.private(trigger)), trigger.replace("_", " ")
            self._session.rows(f"CREATE TRIGGER {name} {event} ON {source} BEGIN {body} END")
        self._create_probe(view, rowid)

    def _watch_lookups(self, view: Projection) -> None:
        """Before each change, so that no user's trigger can stop ours and keep the change."""
        log, rebuild = SQL.local(view.log), Change.REBUILD.value
        last = f"SELECT change FROM {log} ORDER BY rowid DESC LIMIT 1"
        body = f"INSERT INTO {log} (change) SELECT {rebuild} WHERE ({last}) IS NOT {rebuild};"
        for place, table in view.lookups.items():
            for role in _lookup_triggers(place):
                name, event = SQL.qualified(view.private(role)), role.rpartition("_")[2]
                self._session.rows(
                    f"CREATE TRIGGER {name} BEFORE {event} ON {SQL.local(table)} BEGIN {body} END"
                )

    def _logging(self, view: Projection, change: Change, where: str) -> str:
        log, source = SQL.local(view.log), f"{SQL.local(view.source)} AS {_ROW} "
        if view.joins:
            listed = ", ".join([str(change.value), *map(SQL.quote, view.columns)])
            return f"INSERT INTO {log} SELECT {listed} FROM {source}WHERE {where};"
        columns = [str(change.value), *view.identities.values()]
        for weight, counts in view.weighings.values():
            refusals = " ".join(
                f"WHEN {counts} AND {test} THEN RAISE(ABORT, {literal(tagged_text(error))})"
                for test, error in _refusals(view, weight)
            )
            checked = f"CASE {refusals} ELSE {weight} END"
            columns.append("NULL" if change == Change.REMOVED else checked)
        rows = f"SELECT {', '.join(columns)} FROM {source}WHERE {where} AND ({view.where})"
        return f"INSERT INTO {log} {clocks.in_schema(rows, True, change != Change.REMOVED)};"

    def _rowid(self, table: Name) -> str | None:
        """A name for the rowid that no column hides, or None if the table has no rowid."""
        place = {"table": table.name, "database": table.database}
        columns = self._session.rows(f"SELECT name FROM {_COLUMNS}", place)
        taken = {fold_case(name) for (name,) in columns}
        if not (rowid := next((name for name in ROW_IDS if name not in taken), None)):
            raise StatementError(f"The columns of {table.name} hide its rowid. Rename oid.")
        is_absent = self._schema.bind_error(f"SELECT {rowid} FROM {SQL.qualified(table)}")
        return None if is_absent else rowid

    def _row_keys(self, table: Name, rowid: str | None) -> tuple[_Key, list[_Key], list[str]]:
        """The key that finds one row, the unique keys that NEW has values for, and tests for
        when it does not show what will be stored in one."""
        place = {"table": table.name, "database": table.database}
        facts = "name, hidden, `notnull` AND dflt_value IS NOT NULL"
        columns = self._session.rows(f"SELECT {facts} FROM {_COLUMNS}", place)
        locator = [(rowid, "BINARY")] if rowid else []
        keys, unforeseen = [locator] if rowid else [], []
        unique = "SELECT name, origin FROM pragma_index_list($table, $database) WHERE `unique`"
        for index, origin in self._session.rows(unique, place):
            parts = self._session.rows(
                "SELECT cid, coll FROM pragma_index_xinfo($index, $database) WHERE key",
                {"index": index, **place},
            )
            if any(cid == _EXPRESSION_COLUMN or columns[cid][1] for cid, _ in parts):
                unforeseen.append("1")
                continue
            # The index's collation, which need not be the column's.
            key = [(SQL.quote(columns[cid][0]), SQL.quote(coll)) for cid, coll in parts]
            keys.append(key)
            if origin == "pk" and not rowid:
                locator = key
            # OR REPLACE turns a NULL into the default after the BEFORE triggers have run.
            defaulted = (columns[cid][0] for cid, _ in parts if columns[cid][2])
            unforeseen += [f"NEW.{SQL.quote(name)} IS NULL" for name in defaulted]
        return locator, keys, unforeseen

    def _writes_beforehand(self, table: Name) -> bool:
        """Whether a trigger of the user's may write before a row of the table is stored."""
        triggers = self._session.rows(
            f"SELECT sql FROM {self._master(table)} WHERE type = 'trigger' "
            "AND tbl_name = $table COLLATE NOCASE AND name NOT GLOB '_rs_*'",
            {"table": table.name},
        )
        for (sql,) in triggers:
            lexemes = list(scan(sql, "sqlite"))
            body = {lexeme.key for lexeme in lexemes[find(lexemes, "begin") :]}
            # SQLite stores CREATE TRIGGER, the bare name, and then the rest as typed.
            if lexemes[3].key != "after" and body & {"insert", "replace", "update", "delete"}:
                return True
        return False

    def _master(self, table: Name) -> str:
        return f"{SQL.quote(table.database)}.sqlite_master"

    def remove(self, view: Projection) -> None:
        for trigger in (role for _, roles in _watched(view) for role in roles):
            name = SQL.qualified(view.private(trigger))
            self._session.rows(f"DROP TRIGGER IF EXISTS {name}")

    def discard(self, view: Projection) -> None:
        self.remove(view)
        for role in ("rows", "changes", "intact"):
            self._session.rows(f"DROP VIEW IF EXISTS {SQL.qualified(view.private(role))}")

    def source_rows(self, view: Projection) -> str:
        return SQL.qualified(view.private("rows"))

    def changed_rows(self, view: Projection) -> str:
        if view.joins:
            return SQL.qualified(view.private("changes"))
        return f"({view.changes(SQL, SQL.qualified(view.log), SQL.qualified)})"

    def gated_rows(self, view: Projection, gate: str) -> str:
        return f"({gate}) CROSS JOIN {SQL.local(view.private('rows'))}"

    def check_rows(self, view: Projection) -> None:
        rows = f"FROM {SQL.qualified(view.source)} WHERE ({view.where})"
        # With joins the triggers refuse nothing.
        for weight, counts in () if view.joins else view.weighings.values():
            for test, error in _refusals(view, weight):
                if self._session.rows(f"SELECT 1 {rows} AND {counts} AND {test} LIMIT 1"):
                    raise error

    def intact(self, view: Projection) -> bool:
        probe = view.private("intact")
        exists = self._schema.locate([probe.database, probe.name])
        whole = exists and self._session.rows(f"SELECT * FROM {SQL.qualified(probe)}")[0][0]
        return bool(whole) and not self._outdated(view)

    def state(self, view: Projection, was_written: bool = False) -> State:
        if self._outdated(view):
            return State.UNTRACKED
        return State(self._session.rows(self._state_query(view, SQL.qualified))[0][0])

    def _outdated(self, view: Projection) -> bool:
        """Whether these are an earlier release's triggers, on a table where they may find other
        rows than the one that changed."""
        master = self._master(view.source)
        query = (
            f"SELECT 1 FROM {master} WHERE type = 'table' AND name = $table COLLATE NOCASE "
            "AND (lower(name) IN ('new', 'old') "
            "OR lower(sql) GLOB '*primary*collate*without*rowid*') "
            f"AND EXISTS (SELECT 1 FROM {master} WHERE name = $trigger AND NOT instr(sql, $alias))"
        )
        trigger = view.private("after_insert").name
        values = {"table": view.source.name, "trigger": trigger, "alias": f" AS {_ROW} "}
        return bool(self._session.rows(query, values))

    def state_query(self, view: Projection) -> str:
        return self._state_query(view, SQL.local)

    def _state_query(self, view: Projection, named: Callable[[Name], str]) -> str:
        return (
            f"SELECT CASE WHEN NOT intact THEN '{State.UNTRACKED}' "
            f"WHEN EXISTS (SELECT 1 FROM {named(view.log)}) THEN '{State.PENDING}' "
            f"ELSE '{State.CURRENT}' END AS _rs_state FROM {named(view.private('intact'))}"
        )

    def _create_probe(self, view: Projection, rowid: str | None) -> None:
        probe = view.private("intact")
        on_source = f"tbl_name = {literal(view.source.name)} COLLATE NOCASE"
        # A unique index that the triggers do not know lets REPLACE delete rows unseen. A trigger
        # that is newer than ours runs before them, and can stop them with RAISE. A new column can
        # take the rowid's name.
        hiding = f" OR type = 'table' AND instr(lower(sql), '{rowid}')" if rowid else ""
        risky = (
            f"{on_source} AND (type = 'index' AND sql LIKE 'CREATE UNIQUE%' "
            f"OR type = 'trigger' AND name NOT GLOB '_rs_*'{hiding})"
        )
        master = self._master(view.source)
        found = self._session.rows(f"SELECT sql FROM {master} WHERE {risky}")
        known = [literal(sql) for (sql,) in found]
        whole = " AND ".join(
            f"{len(roles)} = (SELECT count(*) FROM sqlite_master WHERE {_triggers_of(view, roles)} "
            f"AND tbl_name = {literal(table.name)} COLLATE NOCASE)"
            for table, roles in _watched(view)
        )
        self._schema.replace_view(
            probe,
            f"SELECT {whole} "
            "AND NOT EXISTS (SELECT 1 FROM sqlite_master "
            f"WHERE {risky} AND sql NOT IN ({', '.join(known)})) AS intact",
        )

    def missing_indexes(self, view: Projection) -> list[str]:
        statements: list[str] = []
        source = SQL.local(view.source)
        for sketch, members in enumerate(view.keys):
            first = clocks.in_schema(members[0])
            if self._schema.bind_error(f"SELECT {first} FROM {SQL.qualified(view.source)}"):
                continue  # it comes from a join
            test = SQL.among("s", ["k"], f"SELECT change AS k FROM {SQL.qualified(view.log)}")
            names = view.key_names(sketch)
            if view.joins:
                rows = f"(SELECT {first} AS k FROM {SQL.qualified(view.source)})"
            else:
                logged = f"SELECT {', '.join(names)} FROM {SQL.qualified(view.log)}"
                rows, test = self.source_rows(view), SQL.among("s", names, logged)
            plan = self._session.rows(f"EXPLAIN QUERY PLAN SELECT 1 FROM {rows} AS s WHERE {test}")
            if not any(row[3].startswith("SEARCH") for row in plan):
                index = SQL.qualified(view.name.beside(f"{view.name.name}_key{sketch + 1}"))
                key = f"{source} ({first})"
                statements += [f"CREATE INDEX {index} ON {key}"] * (key not in str(statements))
        return statements

    def renamed(self, view: Projection, table: Name) -> Name | None:
        roles = next(roles for watched, roles in _watched(view) if watched == table)
        query = f"SELECT tbl_name FROM {self._master(table)} WHERE {_triggers_of(view, roles)}"
        return next((table.beside(name) for (name,) in self._session.rows(query)), None)


def _same(key: _Key, row: str) -> str:
    """The test for the table's rows that share NEW's or OLD's value of a key."""
    return " AND ".join(f"{_ROW}.{name} = {row}.{name} COLLATE {how}" for name, how in key)


def _lookup_triggers(place: int) -> list[str]:
    return [f"join{place}_{event}" for event in ("insert", "update", "delete")]


def _watched(view: Projection) -> list[tuple[Name, Sequence[str]]]:
    """Each table, with the roles of its triggers."""
    lookups = ((table, _lookup_triggers(place)) for place, table in view.lookups.items())
    return [(view.source, _TRIGGERS), *lookups]


def _triggers_of(view: Projection, roles: Sequence[str]) -> str:
    names = ", ".join(f"'{view.private(role).name}'" for role in roles)
    return f"type = 'trigger' AND name IN ({names})"


def _refusals(view: Projection, weight: str) -> list[tuple[str, InputError]]:
    return [
        (
            test.format(f"(+({weight}))"),
            InputError(f"The view {view.name.name} found {what} in {weight}. {WEIGHT_RULE}"),
        )
        for test, what in _BAD_WEIGHTS.items()
    ]
