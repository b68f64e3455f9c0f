"""Statement triggers that fill a view's change log on DuckDB."""

from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from ..._sketch.batch import MAX_WEIGHT, WEIGHT_RULE
from ..._sql.lexer import literal
from ...errors import InputError, StatementError
from ..interrupts import changed
from ..messages import failing, tagged_text
from ..model import Change, Name, Routine, State
from ..projection import Projection, Views
from ..roles import Capture
from .dialect import SQL
from .schema import DuckSchema
from .session import DuckSession
from .transactions import DuckTransactions

# For each event: its transition tables, and what their rows mean.
_EVENTS = {
    "insert": {"NEW": Change.INSERTED},
    "update": {"OLD": Change.REMOVED, "NEW": Change.UPDATED},
    "delete": {"OLD": Change.REMOVED},
}
ROW_TRIGGERS = "FROM duckdb_triggers() WHERE for_each = 'ROW'"


class DuckCapture(Capture):
    def __init__(self, schema: DuckSchema, transactions: DuckTransactions) -> None:
        self._schema, self._session, self._transactions = schema, schema.session, transactions

    def create_log(self, view: Projection) -> None:
        if view.joins:
            # Made from a query, so that each column keeps its collation.
            items = (f"{SQL.quote(column)} AS c{i}" for i, column in enumerate(view.columns))
            listed = ", ".join(["0::TINYINT AS change", *items])
            columns = f"AS SELECT {listed} FROM {SQL.qualified(view.source)} LIMIT 0"
        else:
            described = self._schema.describe(f"FROM {self.source_rows(view)}")
            columns = f"(change TINYINT, {', '.join(map(' '.join, described))})"
        self._session.rows(f"CREATE TABLE {SQL.qualified(view.log)} {columns}")

    def install(self, view: Projection) -> None:
        with self._transactions.conflicts_as_busy(view.source.name):
            for table in view.tables:
                if table.name.lower() == "excluded":  # with any trigger, every INSERT would fail
                    raise StatementError("DuckDB cannot track a table named excluded. Rename it.")
                [(comment,)] = self._schema.facts("comment", "tables", table)
                # Altering it fails the commit of any transaction that cannot see the triggers.
                text = "NULL" if comment is None else literal(comment)
                self._session.rows(f"COMMENT ON TABLE {SQL.qualified(table)} IS {text}")
            self.create_triggers(view)

    def create_triggers(self, view: Projection) -> None:
        log = SQL.local(view.log)
        for event, ages in _EVENTS.items():
            references = " ".join(f"{age} TABLE AS _rs_{age}" for age in ages)
            rows = (self._logged(view, change, f"_rs_{age}") for age, change in ages.items())
            bodies = {event: (view.source, " UNION ALL ".join(rows))}
            request = f"(change) SELECT {Change.REBUILD.value} FROM _rs_{next(iter(ages))} LIMIT 1"
            bodies |= {f"join{i}_{event}": (table, request) for i, table in view.lookups.items()}
            try:
                with self.on_path([view]):
                    for role, (table, body) in bodies.items():
                        self._session.rows(
                            f"CREATE TRIGGER {SQL.quote(view.private(role).name)} AFTER {event} "
                            f"ON {SQL.qualified(table)} REFERENCING {references} "
                            f"FOR EACH STATEMENT INSERT INTO {log} {body}"
                        )
            except duckdb.BinderException as error:
                if "storage version" not in str(error):
                    raise
                raise _old_storage(view.source.database) from None

    def _logged(self, view: Projection, change: Change, relation: str) -> str:
        computed = map(SQL.quote, view.columns) if view.joins else view.identities.values()
        columns = [str(change.value), *computed]
        if change == Change.INSERTED and view.weighings:
            # Under a user's row trigger DuckDB repeats the rows, so their weights cannot be added.
            columns[0] = f"if(EXISTS ({ROW_TRIGGERS}), {Change.UPDATED.value}, {change.value})"
        if view.joins:
            return f"SELECT {', '.join(columns)} FROM {relation}"
        for weight, counts in view.weighings.values():
            value = SQL.weight(weight)
            start = tagged_text(InputError(f"The view {view.name.name} found the weight "))
            rule = f" in {weight}. {WEIGHT_RULE}"
            refusal = f"error({literal(start)} || {value} || {literal(rule)})"
            bad = f"{counts} AND {value} NOT BETWEEN 0 AND {MAX_WEIGHT}"
            checked = f"CASE WHEN {bad} THEN {refusal} ELSE {value} END"
            columns.append("NULL" if change == Change.REMOVED else checked)
        return f"SELECT {', '.join(columns)} FROM {relation}{view.filter}"

    def remove(self, view: Projection) -> None:
        tables = {f"join{place}": table for place, table in view.lookups.items()}
        with self._transactions.conflicts_as_busy(view.source.name):
            for name in self._triggers(view):
                table = tables.get(name.split("_")[-2], view.source)
                self._session.rows(f"DROP TRIGGER {name} ON {SQL.qualified(table)}")

    def _triggers(self, view: Projection) -> list[str]:
        # DuckDB takes longer to plan a filter than to list them all.
        query = Routine("SELECT database_name, trigger_name FROM duckdb_triggers()")
        found, prefix = self._session.rows(query), view.private("").name
        return [
            name for at, name in found if at == view.source.database and name.startswith(prefix)
        ]

    def source_rows(self, view: Projection) -> str:
        return f"({view.over(SQL, view.joined(SQL, SQL.qualified(view.source), SQL.qualified))})"

    def changed_rows(self, view: Projection) -> str:
        return f"({view.changes(SQL, SQL.qualified(view.log), SQL.qualified)})"

    def gated_rows(self, view: Projection, gate: str) -> str:
        def gated(table: Name, test: str = "") -> str:
            # DuckDB reads the side that it takes to be smaller first, and stops if that is empty.
            # The OFFSET keeps out the filters that could make it take the table for that side.
            return f"(SELECT _rs_t.* FROM {SQL.local(table)} AS _rs_t, ({gate}{test}) OFFSET 0)"

        source = gated(view.source, f" AND {_unshadowed(view)}")
        return f"({view.over(SQL, view.joined(SQL, source, gated))})"

    def check_rows(self, view: Projection) -> None:
        if view.joins:
            return  # their triggers refuse nothing
        rows = self._logged(view, Change.INSERTED, SQL.qualified(view.source))
        self._session.rows(f"SELECT max(hash(_rs_r)) FROM ({rows}) AS _rs_r")

    def intact(self, view: Projection) -> bool:
        return len(self._triggers(view)) == _count(view)

    def state(self, view: Projection, was_written: bool = False) -> State:
        # In this order, a log that is found empty has had every write from before the call, and
        # one that went with its triggers is not asked, which would abort a transaction.
        if not self.intact(view):
            return State.UNTRACKED
        logged = Routine(f"SELECT 1 FROM {SQL.qualified(view.log)} LIMIT 1")
        return State.PENDING if was_written or self._session.rows(logged) else State.CURRENT

    def state_query(self, view: Projection) -> str:
        # A view cannot name its own database, so each attached copy of the log needs its triggers.
        due = f"SELECT {_count(view)} FROM duckdb_tables() WHERE table_name = '{view.log.name}'"
        found, log = f"SELECT -1 {_triggers_of(view)}", SQL.local(view.log)
        # One aggregate over a union is planned in a third of the time of three subqueries.
        return (
            f"SELECT CASE WHEN sum(n) <> 0 THEN '{State.UNTRACKED}' "
            f"WHEN count(n) < count(*) THEN '{State.PENDING}' ELSE '{State.CURRENT}' END "
            f"AS _rs_state FROM (SELECT NULL AS n FROM {log} UNION ALL {due} UNION ALL {found})"
        )

    def first_reader(self, view: Projection) -> DuckSession:
        # Since the COMMENT nobody can commit to the table, but someone may have just before it.
        return self._session.side()

    def missed_commits(self, view: Projection) -> bool:
        digest = f"SELECT count(*), sum(hash(_rs_r)) FROM {self.source_rows(view)} AS _rs_r"
        try:
            committed = self._session.side().rows(digest)
        except duckdb.CatalogException:
            return False  # nobody else can see the table yet
        except duckdb.Error:
            return True
        return committed != self._session.rows(digest)

    def needs_path(self, view: Projection) -> bool:
        return self._session.place()[0] != view.source.database

    @contextmanager
    def on_path(self, views: Views) -> Iterator[None]:
        places = {SQL.qualified(view.log.beside("")) for view in views if self.needs_path(view)}
        if not places:
            yield
            return
        [(path, *default)] = self._session.rows(
            "SELECT current_setting('search_path'), current_database(), current_schema()"
        )
        for view in views:
            twin = self._schema.resolve(view.log.parts[1:])
            if twin and twin.database != view.log.database:
                raise StatementError(
                    f"The databases {twin.database} and {view.log.database} are copies of "
                    f"one file, so the triggers of {view.name.name} would mix them up. "
                    f"Run USE {SQL.quote(view.log.database)} first."
                )
        wider = [path or ".".join(map(SQL.quote, default)), *places]
        with changed(
            lambda: self._session.rows(f"SET search_path = {literal(','.join(wider))}"),
            lambda: self._transactions.restore_later(f"SET search_path = {literal(path)}"),
        ):
            yield

    def log(self, views: Views, change: Change, relation: str) -> None:
        for view in views:
            log = SQL.qualified(view.log)
            self._session.rows(f"INSERT INTO {log} {self._logged(view, change, relation)}")


def _triggers_of(view: Projection) -> str:
    return f"FROM duckdb_triggers() WHERE starts_with(trigger_name, '{view.private('').name}')"


def _count(view: Projection) -> int:
    return len(_EVENTS) * len(view.tables)


def _unshadowed(view: Projection) -> str:
    """A stored view would read a temporary table that has the name of one of its own."""
    names = [table.name for table in view.tables]
    role = "a table" if view.lookups else "the source"
    hidden = f"A temporary table hides {' or '.join(names)}, {role} of {view.name.name}. "
    hidden += "Drop or rename it."
    listed = ", ".join(f"lower({literal(name)})" for name in names)
    hiding = " UNION ALL ".join(
        f"SELECT 1 FROM duckdb_{kind}s() "
        f"WHERE database_name = 'temp' AND lower({kind}_name) IN ({listed})"
        for kind in ("table", "view")
    )
    refusal = failing(StatementError(hidden), SQL.name)
    return f"(SELECT CASE WHEN count(*) > 0 THEN {refusal} ELSE true END FROM ({hiding}))"


def _old_storage(database: str) -> StatementError:
    return StatementError(
        f"The database {database} has a storage version older than 2.0, and so cannot hold the "
        "triggers that a view needs. Copy it to a new file and use that: "
        "ATTACH 'upgraded.duckdb' AS upgraded (STORAGE_VERSION 'v2.0.0'); "
        f'COPY FROM DATABASE "{database}" TO upgraded;'
    )
