"""Statement triggers that fill a view's change log on DuckDB."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import duckdb

from ..._sketch.batch import MAX_WEIGHT, WEIGHT_RULE
from ..._sql.lexer import keys_at, literal
from ..._sql.parameters import with_named_parameters
from ..._sql.statements import Statement, Write
from ...errors import InputError, StatementError
from ..base import Engine
from ..messages import tagged_text
from ..model import Change, Feed, Name, Outcome, State, marking
from ..roles import Capture
from .types import IS_THE_TABLE
from .upserts import KeyedUpsert

if TYPE_CHECKING:
    from .engine import DuckEngine

# For each event: its transition tables, and what their rows mean.
_EVENTS = {
    "insert": {"NEW": Change.INSERTED},
    "update": {"OLD": Change.REMOVED, "NEW": Change.UPDATED},
    "delete": {"OLD": Change.REMOVED},
}


class DuckCapture(Capture):
    def __init__(self, engine: "DuckEngine") -> None:
        self._engine = engine

    def install(self, feed: Feed) -> None:
        engine, source = self._engine, feed.source
        if source.name.lower() == "excluded":  # with any trigger, every INSERT would fail
            raise StatementError("DuckDB cannot track a table named excluded. Rename it.")
        [(comment,)] = engine.rows(
            f"SELECT comment FROM duckdb_tables() WHERE {IS_THE_TABLE}",
            source._asdict(),
        )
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
                        f"CREATE TRIGGER {feed.private(event).name} AFTER {event} "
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
        self._engine.rows(f"SELECT max(hash(r)) FROM ({rows}) AS r")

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
        digest = f"SELECT count(*), sum(hash(r)) FROM {self.source_rows(feed)} AS r"
        try:
            committed = self._engine.aside().rows(digest)
        except duckdb.CatalogException:
            return False  # nobody else can see the table yet
        except duckdb.Error:
            return True
        return committed != self._engine.rows(digest)

    def needs_path(self, feed: Feed) -> bool:
        return self._engine.rows("SELECT current_database()") != [(feed.source.database,)]

    def run_with_care(
        self, statement: Statement, feeds: Sequence[Feed], parameter_sets: Sequence[Any]
    ) -> Outcome | None:
        # execute() commits a write in a WITH clause only once its rows are read.
        if not (
            any(write.nested for write in statement.writes) or any(map(self.needs_path, feeds))
        ):
            return None
        with self._on_path(feeds):
            named = (with_named_parameters(statement, given) for given in parameter_sets)
            return _outcome(
                statement, [self._engine.relation(s.text, values) for s, values in named]
            )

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
            twin = engine.locate([feed.log.schema, feed.log.name])
            if twin and twin.name.database != feed.log.database:
                raise StatementError(
                    f"The databases {twin.name.database} and {feed.log.database} are copies of "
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
        rest = statement.tokens[write.start :]
        if write.verb == "update":
            referenced = self._engine.rows(
                "SELECT 1 FROM duckdb_constraints() WHERE database_name = $database "
                "AND schema_name = $schema AND lower(referenced_table) = lower($name)",
                table._asdict(),
            )
            return bool(referenced)
        return (
            write.verb == "merge"
            or keys_at(rest, 0, "insert", "or", "replace")
            or any(keys_at(rest, i, "do", "update") for i, t in enumerate(rest) if t.key == "do")
        )

    def run_obstructed(
        self, statement: Statement, feeds: Sequence[Feed], parameter_sets: Sequence[Any]
    ) -> Outcome:
        engine = self._engine
        table, tracked = feeds[0].source, [feed for feed in feeds if self.intact(feed)]
        for feed in feeds:
            self.remove(feed)
        # The others have missed writes, so they stay without triggers until they are repaired.
        feeds = tracked
        results, described = [], True
        for parameters in parameter_sets:
            named, values = with_named_parameters(statement, parameters)
            upsert = KeyedUpsert.of(engine, named, values, table)
            if upsert is None:
                results.append(engine.relation(named.text, values))
                described = False
            else:
                with upsert.staged() as touched:
                    self._log(feeds, Change.REMOVED, touched)
                    results.append(engine.relation(upsert.from_stage, values))
                    self._log(feeds, Change.UPDATED, touched)
        for feed in feeds:
            if not described:
                self.check_rows(feed)
                engine.rows(marking(engine.qualified(feed.log), Change.REBUILD))
            self._create_triggers(feed)
        return _outcome(statement, results)

    def _log(self, feeds: Sequence[Feed], change: Change, relation: str) -> None:
        for feed in feeds:
            log = self._engine.qualified(feed.log)
            self._engine.rows(f"INSERT INTO {log} {self._logged(feed, change, relation)}")


def _outcome(statement: Statement, results: list[Any]) -> Outcome:
    """From the relations that DuckDB gave for each run of a write."""
    returning = any(token.key == "returning" for token in statement.tokens)
    if results and (returning or results[-1].columns != ["Count"]):
        return Outcome(sum(map(len, results)), results[-1])
    return Outcome(sum(result.fetchall()[0][0] for result in results))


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
