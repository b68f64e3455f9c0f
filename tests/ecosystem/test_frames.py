"""pandas and Polars read and write through the wrapper."""

import pandas as pd
import polars as pl
import pytest

import resettable_sql as rs

pytestmark = pytest.mark.filterwarnings("ignore:pandas only supports SQLAlchemy")

VISITS = {"who": ["ana", "ben", "ana", None, "cy"], "country": ["DE", "DE", "DE", "FR", "FR"]}
REACH = "SELECT country, s_estimate FROM reach_estimates ORDER BY country"
COUNTED = [("DE", 2), ("FR", 1)]
SOURCES = pytest.mark.parametrize("source", ["TABLE", "STREAM"])


def track(db, source="TABLE"):
    db(f"""CREATE {source} visits (who TEXT, country TEXT);
        CREATE MATERIALIZED VIEW reach AS
        SELECT country, robust_card_sketch(who) AS s FROM visits GROUP BY country""")


def fill(db, source="TABLE"):
    track(db, source)
    db.con.executemany("INSERT INTO visits VALUES (?, ?)", pl.DataFrame(VISITS).iter_rows())


def rows(frame):
    return list(frame.itertuples(index=False, name=None))


@SOURCES
def test_read_sql(db, source):
    fill(db, source)
    frame = pd.read_sql(REACH, db.con)
    assert (list(frame), rows(frame)) == (["country", "s_estimate"], COUNTED)
    assert list(map(rows, pd.read_sql(REACH, db.con, chunksize=1))) == [[row] for row in COUNTED]
    one = "SELECT robust_estimate(s) FROM reach WHERE country = ?"
    assert rows(pd.read_sql(one, db.con, params=["FR"])) == [(1,)]


@SOURCES
def test_read_database(db, source):
    fill(db, source)
    frame = pl.read_database(REACH, db.con)
    assert frame.schema == {"country": pl.String, "s_estimate": pl.Float64}
    assert frame.rows() == COUNTED
    batches = pl.read_database(REACH, db.con, iter_batches=True, batch_size=1)
    assert [batch.rows() for batch in batches] == [[row] for row in COUNTED]
    one = "SELECT robust_estimate(s) FROM reach WHERE country = ?"
    assert pl.read_database(one, db.con, execute_options={"parameters": ["FR"]}).item() == 1


@pytest.mark.parametrize("read", [pd.read_sql, pl.read_database])
def test_an_error_reaches_the_reader_as_it_is(db, read):
    fill(db, "STREAM")
    with pytest.raises(rs.StatementError, match="visits is a stream"):
        read("SELECT * FROM visits", db.con)
    assert db(REACH) == COUNTED


@SOURCES
@pytest.mark.parametrize("method", [None, "multi"])
def test_to_sql_appends(db, source, method):
    track(db, source)
    frame = pd.DataFrame(VISITS)[["country", "who"]]
    options = {"if_exists": "append", "index": False, "method": method, "chunksize": 2}
    assert frame.to_sql("visits", db.con, **options) == 5
    db.reopen()
    assert db(REACH) == COUNTED


def test_to_sql_replaces_the_rows_but_not_a_tracked_table(db):
    fill(db)
    frame = pd.DataFrame({"who": ["dee"], "country": ["IT"]})
    with pytest.raises(rs.StatementError, match="visits is the source of reach"):
        frame.to_sql("visits", db.con, if_exists="replace", index=False)
    assert db(REACH) == COUNTED
    frame.to_sql("visits", db.con, if_exists="delete_rows", index=False)
    assert db(REACH) == [("IT", 1)]


def test_relations_and_results_become_frames(duck):
    fill(duck)
    assert rows(duck.con.sql(REACH).df()) == COUNTED
    assert rows(duck.con.execute(REACH).df()) == COUNTED
    assert duck.con.sql(REACH).pl().rows() == COUNTED
    assert duck.con.sql(REACH).pl(lazy=True).collect().rows() == COUNTED


def test_a_relation_that_outlives_a_write_is_current_and_a_lazy_frame_pending(duck):
    fill(duck)
    relation = duck.con.sql("SELECT s_estimate, pending FROM reach_estimates WHERE country = 'FR'")
    lazy = relation.pl(lazy=True)
    duck("INSERT INTO visits VALUES ('dee', 'FR')")
    assert lazy.collect().rows() == [(None, True)]
    assert relation.pl().rows() == lazy.collect().rows() == [(2, False)]


@SOURCES
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
def test_frames_are_found_by_name(duck, source, kind):
    track(duck, source)
    arrivals, erased = kind(VISITS), kind({"who": ["ana"]})  # noqa: F841
    duck.con.execute("INSERT INTO visits BY NAME FROM arrivals")
    assert duck(REACH) == COUNTED
    duck.con.execute("DELETE FROM visits WHERE who IN (FROM erased)")
    assert duck(REACH) == [("DE", 1), ("FR", 1)]


def test_append_reaches_a_table_and_a_stream(duck):
    track(duck)
    duck.con.append("visits", pd.DataFrame(VISITS))
    assert duck(REACH) == COUNTED
    duck("CREATE STREAM clicks (who TEXT, country TEXT)")
    duck("CREATE MATERIALIZED VIEW heard AS SELECT robust_card_sketch(who) AS s FROM clicks")
    duck.con.append("clicks", pd.DataFrame({"a": ["x", "y"], "b": ["DE", "DE"]}))
    duck.con.append("CLICKS", pd.DataFrame({"country": ["DE"], "who": ["z"]}), by_name=True)
    assert duck.value("SELECT s_estimate FROM heard_estimates") == 3


@pytest.mark.parametrize("method", ["table", "view"])
def test_a_relation_by_name_is_current(duck, method):
    duck("CREATE TABLE t (k INT)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM t")
    duck("INSERT INTO t VALUES (1)")
    assert getattr(duck.con, method)("v_estimates").fetchall() == [(1, 1, 1, False)]


def test_a_relation_prints_its_sketches_as_estimates(duck, capsys):
    query = """SELECT robust_card_sketch(i) AS "a""b", 'hello'::BLOB AS b, NULL::BLOB AS b, 7
        FROM range(3) AS r(i)"""
    relation = duck.con.sql(query)
    relation.show()
    for shown in (repr(relation), str(relation), capsys.readouterr().out):
        assert all(part in shown for part in ('a"b', "<Sketch card: 3, exact>", "hello", "NULL"))
        assert "RSQL" not in shown
    assert relation.fetchall()[0][0].startswith(b"RSQL")


def test_derived_relations_show_no_sample(duck):
    fill(duck)
    con, reach = duck.con, duck.con.sql("FROM reach")
    other = reach.set_alias("other")
    for derived in (
        reach.s,
        reach.filter("country = 'DE'").union(reach).distinct(),
        reach.join(other, "country"),
        reach.group_by("country").agg("first(s)"),
        reach.list("s"),
        reach.query("r", "FROM r"),
        reach.materialize(),
        reach.describe(),
        reach.select("s::VARCHAR"),
        con.from_df(reach.df()),
        con.sql("SUMMARIZE reach").select("min, max"),
    ):
        for shown in (repr(derived), *derived._repr_mimebundle_().values()):
            assert "Sketch card: 2, exact" in shown
            assert "RSQL" not in shown
    assert "<holds a Sketch>" in repr(reach.select("to_json(s)::VARCHAR"))
    for plain in ("DESCRIBE reach", "SELECT country FROM reach_estimates ORDER BY 1 DESC"):
        assert repr(con.sql(plain)) == repr(con.raw.sql(plain))


def test_a_column_of_blobs_becomes_sketches(db):
    fill(db)
    frame = pd.read_sql("SELECT s FROM reach ORDER BY country", db.con)
    shown = frame.s.map(rs.Sketch.from_bytes).to_string(index=False)
    assert shown.splitlines() == ["<Sketch card: 2, exact>", "<Sketch card: 1, exact>"]
