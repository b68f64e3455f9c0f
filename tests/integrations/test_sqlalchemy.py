"""SQLAlchemy, and the tools that go through it. Any warning fails a test."""

import datetime as dt
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.operations import Operations
from integrations.support import block
from IPython.core.interactiveshell import InteractiveShell
from sqlalchemy import orm

import resettable_sql as rs

pytestmark = pytest.mark.filterwarnings("error")
VIEW = "CREATE MATERIALIZED VIEW reach AS SELECT robust_card_sketch(user_id) AS s FROM visits"
ESTIMATE = sa.text("SELECT s_estimate FROM reach_estimates")
EXACT = sa.text("SELECT count(DISTINCT user_id) FROM visits")


class Base(orm.DeclarativeBase):
    pass


class Visit(Base):
    __tablename__ = "visits"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    user_id: orm.Mapped[int] = orm.mapped_column(index=True)
    note: orm.Mapped[str | None]


@pytest.fixture
def empty(url):
    engine = sa.create_engine(url)
    yield engine
    engine.dispose()


@pytest.fixture
def engine(empty):
    """Ten visits by five users, and the view."""
    Base.metadata.create_all(empty)
    with empty.begin() as con:
        con.execute(sa.insert(Visit), [{"user_id": i % 5} for i in range(10)])
        con.exec_driver_sql(VIEW)
    return empty


def reach(engine):
    with engine.connect() as con:
        estimate = con.scalar(ESTIMATE)
        assert estimate == con.scalar(EXACT)
        return estimate


def test_core_writes_reach_the_view_and_count_their_rows(engine):
    with engine.begin() as con:
        assert con.execute(sa.insert(Visit).values(user_id=9)).inserted_primary_key == (11,)
        assert con.execute(sa.delete(Visit).where(Visit.user_id < 2)).rowcount == 4
        assert con.execute(sa.update(Visit).filter_by(user_id=2).values(user_id=3)).rowcount == 2
    assert reach(engine) == 3


def test_an_upsert_reaches_the_view(engine):
    dialect = sa.dialects.sqlite if engine.name == "sqlite" else sa.dialects.postgresql
    upsert = dialect.insert(Visit).values(id=1, user_id=8)
    with engine.begin() as con:
        con.execute(upsert.on_conflict_do_update(index_elements=["id"], set_={"user_id": 8}))
    assert reach(engine) == 6


def test_the_orm_adds_changes_and_deletes(engine):
    with orm.Session(engine) as session:
        session.add_all(added := [Visit(user_id=7), Visit(user_id=8)])
        for visit in session.scalars(sa.select(Visit).filter_by(user_id=0)):
            session.delete(visit)
        for visit in session.scalars(sa.select(Visit).filter_by(user_id=1)):
            visit.user_id = 2
        assert session.query(Visit).filter_by(user_id=3).delete() == 2
        assert session.scalar(ESTIMATE) == 4
        session.commit()
        assert [visit.id for visit in added] == [11, 12]
    assert reach(engine) == 4


def test_a_transaction_reads_its_own_writes_and_rolls_back(engine):
    with engine.connect() as con:
        con.execute(sa.delete(Visit).filter_by(user_id=0))
        assert (con.scalar(ESTIMATE), reach(engine)) == (4, 5)
        con.rollback()
        assert con.scalar(ESTIMATE) == 5


def test_a_commit_erases_the_keys(engine):
    with engine.begin() as con:
        con.execute(sa.delete(Visit).filter_by(user_id=0))
    with engine.connect() as con:
        raw = con.connection.driver_connection.raw
        assert raw.execute("SELECT * FROM reach_estimates").fetchall() == [(4, 4, 4, False)]


def test_autocommit_needs_no_commit_and_ends_with_its_connection(engine):
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as con:
        con.execute(sa.delete(Visit).filter_by(user_id=0))
    with engine.connect() as con:
        con.execute(sa.delete(Visit))
    assert reach(engine) == 4


def test_a_commit_after_an_error_commits_or_raises(engine):
    with engine.connect() as con:
        con.execute(sa.delete(Visit).filter_by(user_id=0))
        with pytest.raises(sa.exc.IntegrityError):
            con.execute(sa.insert(Visit).values(id=2, user_id=1))
        if engine.name == "sqlite":
            con.commit()
        else:
            with pytest.raises(sa.exc.IntegrityError):
                con.commit()
    assert reach(engine) == (4 if engine.name == "sqlite" else 5)


def test_a_result_outlives_later_statements(engine):
    with engine.connect() as con:
        ids = con.scalars(sa.select(Visit.id).order_by(Visit.id))
        assert [(i, con.scalar(ESTIMATE)) for i in ids] == [(i, 5) for i in range(1, 11)]


def test_threads_share_the_pool(engine):
    def work(user):
        with engine.begin() as con:
            con.execute(sa.insert(Visit), [{"user_id": user}, {"user_id": user + 100}])
        with engine.begin() as con:
            con.execute(sa.delete(Visit).filter_by(user_id=user + 100))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(10, 22)))
    assert reach(engine) == 17


@pytest.mark.parametrize("address", ["duckdb+resettable://", "sqlite+resettable:///:memory:"])
def test_a_database_in_memory_lasts_as_long_as_the_engine(address):
    engine = sa.create_engine(address)
    Base.metadata.create_all(engine)
    with engine.begin() as con:
        con.exec_driver_sql(VIEW)
    assert reach(engine) == 0
    engine.dispose()


def test_a_duckdb_url_takes_settings_and_no_host():
    engine = sa.create_engine("duckdb+resettable://?threads=1")
    with engine.connect() as con:
        assert con.scalar(sa.select(sa.func.current_setting("threads"))) == 1
    with pytest.raises(rs.InputError, match="names a host"):
        sa.create_engine("duckdb+resettable://data.duckdb")


def test_reflection_hides_the_private_tables(engine):
    metadata = sa.MetaData()
    metadata.reflect(engine, views=True)
    assert sorted(metadata.tables) == ["reach", "reach_estimates", "robust_views", "visits"]
    with engine.connect() as con:
        assert con.scalar(sa.select(metadata.tables["reach_estimates"].c.s_estimate)) == 5
        sketch = con.scalar(sa.select(metadata.tables["reach"].c.s))
        assert rs.Sketch.from_bytes(sketch).estimate() == 5
    with pytest.raises(sa.exc.NoSuchTableError):
        sa.Table("absent", metadata, autoload_with=engine)


def test_reflection_gives_keys_and_indexes(empty):
    with empty.begin() as con:
        con.exec_driver_sql(
            "CREATE TABLE p (a INTEGER, b TEXT DEFAULT 'x', c INTEGER, PRIMARY KEY (b, a), "
            "UNIQUE (c), CHECK (c > 0));"
            'CREATE TABLE "it\'s" ("a name" INTEGER, FOREIGN KEY ("a name") REFERENCES p (c));'
            'CREATE UNIQUE INDEX i ON "it\'s" ("a name")'
        )
    found = sa.inspect(empty)
    assert found.get_pk_constraint("p")["constrained_columns"] == ["b", "a"]
    assert [column["default"] for column in found.get_columns("p")] == [None, "'x'", None]
    assert [key["column_names"] for key in found.get_unique_constraints("p")] == [["c"]]
    assert "c > 0" in found.get_check_constraints("p")[0]["sqltext"]
    [key], [index] = found.get_foreign_keys("it's"), found.get_indexes("it's")
    assert (key["referred_table"], key["referred_columns"]) == ("p", ["c"])
    assert (index["column_names"], index["unique"]) == (["a name"], True)


def test_duckdb_reflects_schemas_and_types_of_its_own():
    engine = sa.create_engine("duckdb+resettable://")
    with engine.begin() as con:
        con.exec_driver_sql("CREATE SCHEMA s; CREATE TABLE s.t AS SELECT [1] l, {'a': 2} r")
        con.exec_driver_sql("CREATE TABLE t (other INTEGER)")
        table = sa.Table("t", sa.MetaData(), schema="s", autoload_with=con)
        assert con.execute(sa.select(table)).all() == [([1], {"a": 2})]
        table.to_metadata(sa.MetaData(), name="copy").create(con)
        assert sa.inspect(con).get_table_names("memory.s") == ["copy", "t"]
        assert sa.inspect(con).get_schema_names() == ["main", "s"]


VALUES = {
    "pivot": (sa.Text, "100% \\ it's $1 :a ?"),
    "asof": (sa.BigInteger, 2**62),
    "real": (sa.Float, 0.1),
    "flag": (sa.Boolean, True),
    "day": (sa.Date, dt.date(2025, 1, 2)),
    "moment": (sa.DateTime, dt.datetime(2025, 1, 2, 3, 4, 5, 6)),
    "span": (sa.Interval, dt.timedelta(days=1, seconds=2)),
    "data": (sa.LargeBinary, b"\0\xff"),
    "document": (sa.JSON, {"a": [1]}),
    "token": (sa.Uuid, uuid.UUID(int=5)),
    "choice": (sa.Enum("a", "b"), "b"),
    "price": (sa.Numeric(20, 2), Decimal("123456789012345678.91")),
}


def test_duckdb_keeps_each_type_as_declared_and_as_reflected():
    engine, row = sa.create_engine("duckdb+resettable://"), {n: v for n, (_, v) in VALUES.items()}
    table = sa.Table("t", sa.MetaData(), *(sa.Column(n, kind) for n, (kind, _) in VALUES.items()))
    with engine.begin() as con:
        table.create(con)
        con.execute(table.insert(), [row, row])
        for known in (table, sa.Table("t", sa.MetaData(), autoload_with=con)):
            assert con.execute(known.select()).mappings().all() == [row, row]
        seven, text = sa.literal(7), sa.literal(row["pivot"])
        assert con.execute(sa.select(seven / 2, seven // 2, seven % 2)).one() == (3.5, 3, 1)
        written = sa.select(text).compile(con, compile_kwargs={"literal_binds": True})
        assert con.exec_driver_sql(str(written)).scalar() == row["pivot"]


def test_a_table_that_is_dropped_and_created_counts_from_one(engine):
    with pytest.raises(rs.StatementError, match="visits is the source of reach"):
        Base.metadata.drop_all(engine)
    with engine.begin() as con:
        con.exec_driver_sql("DROP MATERIALIZED VIEW reach")
        Base.metadata.drop_all(con)
        Base.metadata.create_all(con)
        assert con.execute(sa.insert(Visit).values(user_id=1)).inserted_primary_key == (1,)


def test_pandas_and_polars_write_and_read(engine, url):
    pd.DataFrame({"user_id": [5, 6]}).to_sql("visits", engine, if_exists="append", index=False)
    pl.DataFrame({"user_id": [7]}).write_database("visits", engine, if_table_exists="append")
    assert pd.read_sql(ESTIMATE, engine).s_estimate.tolist() == [8]
    assert pd.read_sql("reach_estimates", url).s_estimate.tolist() == [8]
    assert pl.read_database(ESTIMATE.text, engine).rows() == [(8,)]
    with pytest.raises(rs.StatementError, match="visits is the source of reach"):
        pd.DataFrame({"user_id": [1]}).to_sql("visits", engine, if_exists="replace")
    pd.DataFrame({"user_id": [1]}).to_sql("visits", engine, if_exists="delete_rows", index=False)
    assert reach(engine) == 1


def test_a_frame_comes_back_as_it_went(empty):
    frame = pd.DataFrame({"n": [1, 2], "x": [0.1, None], "t": ["a", None], "b": [True, False]})
    frame["at"] = pd.to_datetime(["2025-01-02 03:04:05", None]).as_unit("us")
    for _ in range(2):
        assert frame.to_sql("t", empty, if_exists="replace", index_label="i") == 2
    back = pd.read_sql("t", empty, index_col="i").rename_axis(None)
    pd.testing.assert_frame_equal(back, frame)


def test_frames_feed_a_stream(empty, url):
    with empty.begin() as con:
        con.exec_driver_sql(f"CREATE STREAM visits (user_id BIGINT); {VIEW}")
    pd.DataFrame({"user_id": range(3000)}).to_sql("visits", url, if_exists="append", index=False)
    pl.DataFrame({"user_id": [-1]}).write_database("visits", url, if_table_exists="append")
    with empty.begin() as con:
        con.execute(sa.delete(Visit).where(Visit.user_id >= 1000))
        assert con.scalar(ESTIMATE) == 1001


def test_jupysql_connects_by_url(engine, url, tmp_path):
    shell = InteractiveShell.instance(ipython_dir=str(tmp_path))
    with warnings.catch_warnings(action="ignore"):  # of JupySQL's own source
        shell.run_line_magic("load_ext", "sql")
    shell.run_line_magic("sql", url)
    shell.run_cell_magic(
        "sql", "", "INSERT INTO visits (user_id) VALUES (8); DELETE FROM visits WHERE user_id < 2"
    )
    assert shell.run_line_magic("sql", ESTIMATE.text).DataFrame().s_estimate.tolist() == [4]
    shell.user_ns["visits"] = pd.DataFrame({"user_id": [9]})
    shell.run_line_magic("sql", "--append --no-index visits")
    assert list(shell.run_line_magic("sql", ESTIMATE.text)) == [(5,)]
    shell.run_line_magic("sql", f"--close {url}")
    assert reach(engine) == 5


def migrate(engine, change, before="SELECT 1", after="SELECT 1", **options):
    with engine.begin() as con:
        operations = Operations(MigrationContext.configure(con))
        operations.execute(before)
        with operations.batch_alter_table("visits", **options) as batch:
            change(batch)
        operations.execute(after)


def test_alembic_sees_no_private_table_to_drop(engine):
    with engine.connect() as con:
        assert compare_metadata(MigrationContext.configure(con), Base.metadata) == []


def test_a_migration_in_place_keeps_the_view(engine):
    migrate(engine, lambda batch: batch.add_column(sa.Column("day", sa.Date)))
    with engine.begin() as con:
        con.exec_driver_sql("DELETE FROM visits WHERE user_id = 0 AND day IS NULL")
    assert reach(engine) == 4


def test_a_migration_by_copy_is_refused_whole_until_it_names_the_view(engine):
    def columns():
        return [column["name"] for column in sa.inspect(engine).get_columns("visits")]

    def change(batch):
        batch.drop_column("note")

    refusal = rs.StatementError if engine.name == "sqlite" else sa.exc.OperationalError
    with pytest.raises(refusal, match=r"source of reach\. Use DROP MATERIALIZED VIEW"):
        migrate(engine, change, recreate="always")
    with pytest.raises(sa.exc.DBAPIError, match="absent"):
        migrate(engine, change, "DROP MATERIALIZED VIEW reach", "SELECT absent", recreate="always")
    assert (sa.inspect(engine).get_table_names(), reach(engine)) == (["visits"], 5)
    assert "note" in columns()
    with engine.begin() as con:
        names = {"op": Operations(MigrationContext.configure(con))}
        exec(block("python", "def upgrade"), names)
        names["upgrade"]()
    with engine.begin() as con:
        con.exec_driver_sql("INSERT INTO visits (user_id) VALUES (8)")
    assert (columns(), reach(engine)) == (["id", "user_id"], 6)
