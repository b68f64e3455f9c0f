"""Statement triggers that fill a view's change log on DuckDB."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import duckdb

from ..._sketch.batch import MAX_WEIGHT, WEIGHT_RULE
from ..._sql.lexer import literal, word_for, words_in
from ..._sql.parameters import Parameters, used_by, with_named_parameters
from ..._sql.statements import Statement, Write
from ...errors import InputError, StatementError
from ..base import Engine
from ..messages import tagged_text
from ..model import Change, Feed, Name, Outcome, State, marking
from ..roles import Capture
from .names import is_table
from .upserts import KeyedUpsert, is_upsert

if TYPE_CHECKING:
    from .engine import DuckEngine

# For each event: its transition tables, and what their rows mean.
_EVENTS = {
    "insert": {"NEW": Change.INSERTED},
    "update": {"OLD": Change.REMOVED, "NEW": Change.UPDATED},
    "delete": {"OLD": Change.REMOVED},
}
_ROW_TRIGGERS = "FROM duckdb_triggers() WHERE for_each = 'ROW'"


class DuckCapture(Capture):
    def __init__(self, engine: "DuckEngine") -> None:
        self._engine = engine

    def install(self, feed: Feed) -> None:
        engine, source = self._engine, feed.source
        if source.name.lower() == "excluded":  # with any trigger, every INSERT would fail
            raise StatementError("DuckDB cannot track a table named excluded. Rename it.")
        [(comment,)] = engine.rows(f"SELECT comment FROM duckdb_tables() WHERE {is_table(source)}")
        with engine.conflicts_as_busy(source.name):
            # Altering the table fails the commit of any transaction that cannot see the triggers.
            text = "NULL" if comment is None else literal(comment)
            engine.rows(f"COMMENT ON TABLE {engine.qualified(source)} IS {text}")
            self._create_triggers(feed)

    def _create_triggers(self, feed: Feed) -> None:
        engine = self._engine
        for event, tables in _EVENTS.items():
            references = " ".join(f"{age} TABLE AS _rs_{age}" for age in tables)
            rows = (self._logged(feed, change, f"_rs_{age}") for age, change in tables.items())
            try:
                with self._on_path([feed]):
                    engine.rows(
                        f"CREATE TRIGGER {engine.quote(feed.private(event).name)} AFTER {event} "
                        f"ON {engine.qualified(feed.source)} REFERENCING {references} "
                        f"FOR EACH STATEMENT INSERT INTO {engine.local(feed.log)} "
                        + " UNION ALL ".join(rows)
                    )
            except duckdb.BinderException as error:
                if "storage version" not in str(error):
                    raise
                raise _old_storage(feed.source.database) from None

    def _logged(self, feed: Feed, change: Change, relation: str) -> str:
        columns = [str(change.value), *feed.identities.values()]
        if change == Change.INSERTED and feed.weighings:
            # Under a user's row trigger DuckDB repeats the rows, so their weights cannot be added.
            columns[0] = f"if(EXISTS ({_ROW_TRIGGERS}), {Change.UPDATED.value}, {change.value})"
        for weight, counts in feed.weighings.values():
            value = self._engine.weight(weight)
            start = tagged_text(InputError(f"The view {feed.view.name} found the weight "))
            refusal = (
                f"error({literal(start)} || {value} || {literal(f' in {weight}. {WEIGHT_RULE}')})"
            )
            checked = (
                f"CASE WHEN {counts} AND {value} NOT BETWEEN 0 AND {MAX_WEIGHT} "
                f"THEN {refusal} ELSE {value} END"
            )
            columns.append("NULL" if change == Change.REMOVED else checked)
        return f"SELECT {', '.join(columns)} FROM {relation} WHERE {feed.where}"

    def remove(self, feed: Feed) -> None:
        table = self._engine.qualified(feed.source)
        with self._engine.conflicts_as_busy(feed.source.name):
            for (name,) in self._triggers(feed):
                self._engine.rows(f"DROP TRIGGER {name} ON {table}")

    def _triggers(self, feed: Feed) -> list[tuple[Any, ...]]:
        query = f"SELECT trigger_name {_triggers_of(feed)} AND database_name = $database"
        return self._engine.rows(query, {"database": feed.source.database})

    def log_columns(self, feed: Feed) -> dict[str, str]:
        return dict(self._engine.describe(f"FROM {self.source_rows(feed)}"))

    def source_rows(self, feed: Feed) -> str:
        return self._rows_of(feed, self._engine.qualified(feed.source))

    def gated_rows(self, feed: Feed, gate: str) -> str:
        # DuckDB reads the side that it takes to be smaller first, and stops if that is empty. The
        # OFFSET keeps out the filters that could make it take the table for that side.
        source = f"{self._engine.local(feed.source)} AS _rs_t, ({gate} AND {_unshadowed(feed)})"
        return self._rows_of(feed, f"(SELECT _rs_t.* FROM {source} OFFSET 0)")

    def _rows_of(self, feed: Feed, source: str) -> str:
        engine = self._engine
        columns = [f"{expression} AS {name}" for name, expression in feed.identities.items()]
        columns += [f"{engine.weight(w)} AS {name}" for name, (w, _) in feed.weighings.items()]
        return f"(SELECT {', '.join(columns)} FROM {source} WHERE ({feed.where}))"

    def check_rows(self, feed: Feed) -> None:
        rows = self._logged(feed, Change.INSERTED, self._engine.qualified(feed.source))
        self._engine.rows(f"SELECT max(hash(_rs_r)) FROM ({rows}) AS _rs_r")

    def intact(self, feed: Feed) -> bool:
        return len(self._triggers(feed)) == len(_EVENTS)

    def state(self, feed: Feed) -> State:
        found = self._engine.rows(
            f"(SELECT true FROM {self._engine.qualified(feed.log)} LIMIT 1) UNION ALL "
            f"SELECT false {_triggers_of(feed)} AND database_name = {literal(feed.source.database)}"
        )
        if found.count((False,)) != len(_EVENTS):
            return State.UNTRACKED
        return State.PENDING if (True,) in found else State.CURRENT

    def state_query(self, feed: Feed) -> str:
        # A view cannot name its own database, so each attached copy of the log needs its triggers.
        due = f"SELECT {len(_EVENTS)} FROM duckdb_tables() WHERE table_name = '{feed.log.name}'"
        found, log = f"SELECT -1 {_triggers_of(feed)}", self._engine.local(feed.log)
        # One aggregate over a union is planned in a third of the time of three subqueries.
        return (
            f"SELECT CASE WHEN sum(n) <> 0 THEN '{State.UNTRACKED}' "
            f"WHEN count(n) < count(*) THEN '{State.PENDING}' ELSE '{State.CURRENT}' END "
            f"AS _rs_state FROM (SELECT NULL AS n FROM {log} UNION ALL {due} UNION ALL {found})"
        )

    def first_reader(self, feed: Feed) -> Engine:
        # Since the COMMENT nobody can commit to the table, but someone may have just before it.
        return self._engine.aside()

    def missed_commits(self, feed: Feed) -> bool:
        digest = f"SELECT count(*), sum(hash(_rs_r)) FROM {self.source_rows(feed)} AS _rs_r"
        try:
            committed = self._engine.aside().rows(digest)
        except duckdb.CatalogException:
            return False  # nobody else can see the table yet
        except duckdb.Error:
            return True
        return committed != self._engine.rows(digest)

    def needs_path(self, feed: Feed) -> bool:
        return self._engine.rows("SELECT current_database()") != [(feed.source.database,)]

    @contextmanager
    def _on_path(self, feeds: Sequence[Feed]) -> Iterator[None]:
        engine = self._engine
        places = {engine.qualified(feed.log.beside("")) for feed in feeds if self.needs_path(feed)}
        if not places:
            yield
            return
        [(path, *default)] = engine.rows(
            "SELECT current_setting('search_path'), current_database(), current_schema()"
        )
        for feed in feeds:
            twin = engine.resolve(feed.log.parts[1:])
            if twin and twin.database != feed.log.database:
                raise StatementError(
                    f"The databases {twin.database} and {feed.log.database} are copies of "
                    f"one file, so the triggers of {feed.view.name} would mix them up. "
                    f"Run USE {engine.quote(feed.log.database)} first."
                )
        wider = [path or ".".join(map(engine.quote, default)), *places]
        engine.rows(f"SET search_path = {literal(','.join(wider))}")
        try:
            yield
        finally:
            engine.restore_later(f"SET search_path = {literal(path)}")

    def obstructs(self, statement: Statement, write: Write, table: Name) -> bool:
        if not write.nested and any(other.nested for other in statement.writes):
            return True
        if write.verb == "update":
            referenced = self._engine.rows(
                "SELECT 1 FROM duckdb_constraints() WHERE database_name = $database "
                "AND schema_name = $schema AND lower(referenced_table) = lower($name)",
                {"database": table.database, "schema": table.parts[-2], "name": table.name},
            )
            return bool(referenced)
        return write.verb == "merge" or is_upsert(statement, write)

    def multiplied(self, feeds: Sequence[Feed]) -> list[Feed]:
        bodies = self._engine.rows(f"SELECT sql {_ROW_TRIGGERS}")
        words = words_in(" ".join(sql.partition(" FOR EACH ROW ")[2] for (sql,) in bodies))
        return [feed for feed in feeds if bodies and word_for(feed.source.name) in words]

    def run_write(
        self,
        statement: Statement,
        parameter_sets: Iterable[Parameters],
        feeds: Sequence[Feed],
        lifted: Sequence[Feed],
    ) -> Outcome | None:
        if lifted:
            self._engine.check_syntax(statement.text)
            with self._on_path(feeds):
                work = partial(self._run_without_triggers, statement, list(parameter_sets), lifted)
                return self._engine.transact(work)
        # execute() commits a query that holds a write only once its rows are read.
        if all(write.nested for write in statement.writes) or any(map(self.needs_path, feeds)):
            with self._on_path(feeds):
                return self._engine.run_to_end(statement, list(parameter_sets))
        return None

    def _run_without_triggers(
        self, statement: Statement, parameter_sets: Sequence[Parameters], lifted: Sequence[Feed]
    ) -> Outcome:
        engine = self._engine
        # The others have missed writes, so they stay without triggers until they are repaired.
        feeds = [feed for feed in lifted if self.intact(feed)]
        for feed in lifted:
            self.remove(feed)
        table, *others = {feed.source for feed in lifted}
        if upsert := None if others else KeyedUpsert.of(engine, statement, table):
            outcome = Outcome(0)
            for parameters in parameter_sets:
                named, values = with_named_parameters(statement, parameters)
                with upsert.staged(named, values) as (rest, touched):
                    self._log(feeds, Change.REMOVED, touched)
                    last = engine.run_to_end(rest, [used_by(rest.text, rest.dialect, values)])
                    self._log(feeds, Change.UPDATED, touched)
                outcome = replace(last, rowcount=max(outcome.rowcount, 0) + last.rowcount)
        else:
            outcome = engine.run_to_end(statement, parameter_sets)
        for feed in feeds:
            if not upsert:
                self.check_rows(feed)
                engine.rows(marking(engine.qualified(feed.log), Change.REBUILD))
            self._create_triggers(feed)
        return outcome

    def _log(self, feeds: Sequence[Feed], change: Change, relation: str) -> None:
        for feed in feeds:
            log = self._engine.qualified(feed.log)
            self._engine.rows(f"INSERT INTO {log} {self._logged(feed, change, relation)}")


def _triggers_of(feed: Feed) -> str:
    return f"FROM duckdb_triggers() WHERE starts_with(trigger_name, '{feed.private('').name}')"


def _unshadowed(feed: Feed) -> str:
    """A stored view would read a temporary table that has its source's name."""
    name = feed.source.name
    refusal = StatementError(
        f"A temporary table hides {name}, the source of {feed.view.name}. Drop or rename it."
    )
    hiding = " UNION ALL ".join(
        f"SELECT 1 FROM duckdb_{kind}s() "
        f"WHERE database_name = 'temp' AND lower({kind}_name) = lower({literal(name)})"
        for kind in ("table", "view")
    )
    verdict = f"CASE WHEN count(*) > 0 THEN error({literal(tagged_text(refusal))}) ELSE true END"
    return f"(SELECT {verdict} FROM ({hiding}))"


def _old_storage(database: str) -> StatementError:
    return StatementError(
        f"The database {database} has a storage version older than 2.0, and so cannot hold the "
        "triggers that a view needs. Copy it to a new file and use that: "
        "ATTACH 'upgraded.duckdb' AS upgraded (STORAGE_VERSION 'v2.0.0'); "
        f'COPY FROM DATABASE "{database}" TO upgraded;'
    )
