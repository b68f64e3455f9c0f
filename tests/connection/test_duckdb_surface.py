"""Every public member of DuckDB's connections, relations and appenders, raw beside wrapped."""

import io
from contextlib import chdir, closing, redirect_stdout, suppress
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from duckdb import ColumnExpression, ConstantExpression
from duckdb.sqltypes import INTEGER
from twins import ROWS, Failure, Twins, public

import resettable_sql as rs

ERASE = "DELETE FROM t WHERE id = 1"
UPSERT = "INSERT OR REPLACE INTO t VALUES (1, 20, NULL)"
FRAME = pd.DataFrame({"id": [7], "k": [70], "b": [b""]})
FIRST = ColumnExpression("id") == ConstantExpression(1)
pytestmark = pytest.mark.filterwarnings("ignore:Arrow output", "ignore:fetch_.* is deprecated")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with closing(Twins(duckdb.connect)) as pair, chdir(tmp_path_factory.mktemp("files")):
        for kind in ("csv", "json", "parquet"):
            pair.raw.execute(f"COPY t TO 'rows.{kind}'")
        yield pair


@pytest.fixture
def twins(shared):
    """For tests that write. Opening databases for each would take too long."""
    yield shared
    for con in shared:
        with suppress(duckdb.TransactionException):
            con.rollback()
        con.execute("DROP TABLE IF EXISTS made; DROP VIEW IF EXISTS shown")
    shared.refill()


def call(name, *arguments, **options):
    return lambda target: getattr(target, name)(*arguments, **options)


def each(names, *arguments, **options):
    return {name: [call(name, *arguments, **options)] for name in names.split()}


def attributes(names):
    return {name: [lambda target, name=name: getattr(target, name)] for name in names.split()}


def flat(table):
    return {f"{name}-{i}": one for name in table for i, one in enumerate(table[name])}


def printed(show):
    def run(target):
        with redirect_stdout(io.StringIO()) as output:
            show(target)
        return output.getvalue()

    return run


def with_function(c):
    c.create_function("twice", lambda x: 2 * x, [INTEGER], INTEGER)
    return c.execute("SELECT twice(k) FROM t").fetchall(), c.remove_function("twice")


def registered(c, source):
    return c.register("named", source).execute("FROM named").fetchall(), c.unregister("named")


def by_variable(c):
    some_rows = c.sql(ROWS)  # noqa: F841
    return c.sql("FROM some_rows").fetchall(), c.table("t").filter(
        "id IN (SELECT id FROM some_rows)"
    )


def profiled(c):
    c.enable_profiling()
    c.execute(ROWS).fetchall()
    return ROWS in c.get_profiling_information(), c.disable_profiling()


def appended(make, *row):
    def run(c):
        with make(c) as appender:
            appender.append_row(*row)
            appender.clear()
            appender.append_rows([row])
            appender.flush()

    return run


def abandoned(c):
    with c.appender("t") as appender:
        appender.append_row(7, 70, None)
        raise KeyError


def ended(end):
    return lambda c: (c.begin(), c.execute(ERASE).rowcount, getattr(c, end)())


def in_a_cursor(name):
    def run(c):
        with getattr(c, name)() as cursor:
            return type(cursor) is type(c), cursor.execute(ERASE).fetchall()

    return run


# These write no rows. Each is called after a query, with its rows waiting and without.
READING = {
    **each("fetchone fetchmany fetchall fetchnumpy fetchdf fetch_df df fetch_df_chunk torch tf"),
    **each("to_arrow_table to_arrow_reader complete abort query_progress list_filesystems"),
    **each("string_type checkpoint"),
    **attributes("description rowcount"),
    **each("sqltype dtype type", "INTEGER"),
    **each("list_type", INTEGER),
    **each("array_type", INTEGER, 2),
    **each("map_type", INTEGER, INTEGER),
    **each("decimal_type", 5, 2),
    **each("enum_type", "mood", INTEGER, ["a"]),
    **each("struct_type row_type union_type", {"a": INTEGER}),
    **each("filesystem_is_registered unregister_filesystem", "missing"),
    **each("register_filesystem", None),
    **each("install_extension load_extension", 5),  # refused, so that nothing is downloaded
    **each("get_table_names", ROWS),
    **each("from_df", FRAME),
    **each("from_arrow", pa.table({"a": [1]})),
    **each("table_function", "range", [2]),
    **each("values", [1, "a"]),
    **each("read_parquet from_parquet", "rows.parquet"),
    **each("read_csv from_csv_auto", "rows.csv"),
    **each("read_json", "rows.json"),
    "extract_statements": [lambda c: [s.query for s in c.extract_statements(f"{ROWS}; {ERASE}")]],
    "table": [
        call("table", "t"),
        call("table", table_name="missing"),
        lambda c: bool(c.table("t").alias),
    ],
    "view": [call("view", "duckdb_schemas"), call("view", "missing")],
    "sql": [
        call("sql", ROWS),
        call("sql", ""),
        call("sql", "SELECT k FROM t WHERE id = ?", params=[1]),
        lambda c: c.sql(ROWS, alias="named").alias,
        lambda c: c.sql(ROWS).columns,
        by_variable,
    ],
    "create_function remove_function": [with_function],
    "register unregister": [lambda c: registered(c, FRAME), lambda c: registered(c, c.table("t"))],
    "enable_profiling disable_profiling get_profiling_information": [profiled],
    "interrupt": [lambda c: (c.fetchall(), c.interrupt())],
}
WRITING = {
    "execute": [
        lambda c: (c.execute(ERASE), c.rowcount, c.description, c.fetchall()),
        lambda c: (
            c.execute(UPSERT).rowcount,
            c.description,
            c.fetchall(),
            c.execute(ROWS).rowcount,
        ),
        lambda c: c.execute(f"{UPSERT} RETURNING k").df(),
        lambda c: c.execute(query="DELETE FROM t WHERE id = $i", parameters={"i": 1}).fetchall(),
        lambda c: c.execute(c.extract_statements(ERASE)[0]).fetchall(),
        call("execute", "DELETE FROM t WHERE id = ?", []),
        call("execute", "INSERT INTO t VALUES (1, 1, NULL)"),
        call("execute", 5),
    ],
    "executemany": [
        lambda c: c.executemany("DELETE FROM t WHERE id = ?", iter([[1], [2]])).rowcount,
        lambda c: (
            c.executemany("INSERT OR REPLACE INTO t (id, k) VALUES (?, 5)", [[1], [9]]).rowcount
        ),
        call("executemany", "DELETE FROM t WHERE id = ?", []),
    ],
    "sql": [call("sql", f"{ERASE} RETURNING k"), call("sql", UPSERT)],
    **each("query from_query", ERASE),
    "append": [
        lambda c: (c.append("t", FRAME), c.rowcount),
        call("append", "t", FRAME[["k", "id"]], by_name=True),
        call("append", "t", FRAME.assign(id=1)),
        call("append", "missing", FRAME),
    ],
    "appender": [
        appended(call("appender", "t"), 7, 70, None),
        appended(call("appender", table="t", columns=["id"]), 7),
        appended(call("appender", "t", action="delete", key=["id"]), 1),
        appended(call("appender", "t", action="update", key=["id"], columns=["id", "k"]), 1, 20),
        appended(call("appender", "t"), 7),
        call("appender", "missing"),
        abandoned,
    ],
    "query_appender": [
        appended(
            call(
                "query_appender", "DELETE FROM t WHERE id IN (FROM appender_buffer)", {"a": INTEGER}
            ),
            1,
        )
    ],
    "begin commit": [
        ended("commit"),
        call("commit"),
        lambda c: (c.begin(), c.description, c.rowcount, c.commit()),
    ],
    "rollback": [ended("rollback"), call("rollback")],
    "cursor close": [in_a_cursor("cursor")],
    "duplicate": [in_a_cursor("duplicate")],
}
RELATION_READING = {
    **attributes("alias type columns types dtypes description shape"),
    **each("fetchall fetchnumpy df fetchdf to_df torch tf to_arrow_table to_arrow_reader arrow pl"),
    **each("fetch_arrow_table fetch_record_batch fetch_arrow_reader to_dicts iter_rows close"),
    **each("distinct head describe materialize sql_query preview __repr__ __str__ __len__"),
    **each("_repr_mimebundle_"),
    **each("project select order sort drop set_alias unique __getitem__ __contains__", "k"),
    **each("any_value avg mean bit_and bit_or bit_xor count value_counts favg first fsum", "k"),
    **each("geomean histogram list last max min product string_agg sum median mode", "k"),
    **each("quantile_cont quantile_disc quantile stddev_pop stddev_samp stddev std", "k"),
    **each("var_pop var_samp variance var unpivot", "k"),
    **each("bitstring_agg", "id", 1, 3),
    **each("bool_and bool_or filter", "k > 10"),
    **each("arg_max arg_min", "k", "id"),
    **each("row_number rank dense_rank rank_dense percent_rank cume_dist", "OVER (ORDER BY id)"),
    **each("first_value last_value lag lead", "k", "OVER (ORDER BY id)"),
    **each("nth_value", "k", "OVER (ORDER BY id)", 2),
    **each("n_tile", "OVER (ORDER BY id)", 2),
    **each("limit offset", 1),
    **each("sample", 3),
    **each("select_types select_dtypes", [INTEGER]),
    **each("aggregate", "sum(k)"),
    **each("apply", "sum", "k"),
    **each("with_columns", twice=ColumnExpression("k") * 2),
    **each("rename", k="key"),
    **each("pivot", "id", [1, 2], "sum(k)"),
    **each("map", lambda frame: frame[["k"]]),
    **each("query", "rows", "SELECT k FROM rows"),
    **{
        name: [lambda r, name=name: getattr(r, name)(r.limit(1).set_alias("other"))]
        for name in ("union", "union_by_name", "except_", "intersect", "cross")
    },
    "join": [lambda r: r.join(other_rel=r.set_alias("other"), condition="id")],
    "group_by": [lambda r: r.group_by("k").agg("count(*)")],
    "explain": [lambda r: "Scan" in r.explain().title()],
    "show": [printed(call("show", max_rows=2))],
    "__getattr__": [lambda r: r.k, lambda r: r.missing],
    "__arrow_c_stream__": [pa.table, pl.DataFrame],
    "unnest": [lambda r: r.select("[id, k] AS pair").unnest("pair")],
    **{
        name: [lambda r, name=name: (getattr(r, name)("written"), Path("written").read_bytes())]
        for name in ("write_csv", "to_csv", "write_parquet", "to_parquet")
    },
}
RELATION_WRITING = {
    **each("insert", [7, 70, None]),
    "update": [call("update", {"k": 20}, condition=FIRST), call("update", {"missing": 1})],
    "insert_into": [
        lambda r: r.select("id + 5, k + 1, b").insert_into("t"),
        call("insert_into", "t"),
    ],
    **each("create to_table", "made"),
    **each("create_view to_view", "shown"),
    "query": [
        call("query", "rows", "DELETE FROM t WHERE id = (SELECT min(id) FROM rows)"),
        call("query", "rows", f"{UPSERT} RETURNING k"),
    ],
}


def is_a_real_try(name, result):
    """A member's first call must succeed, since two errors agree too easily."""
    unavailable = ("torch", "tf", "enum_type", "register_filesystem", "install_ext", "load_ext")
    return name.startswith(unavailable) or not (name.endswith("-0") and type(result) is Failure)


def test_every_member_has_been_looked_at():
    """A new member is forwarded unseen. If it takes SQL or writes rows, route it. Then list it."""
    assert public(duckdb.DuckDBPyConnection) - set(" ".join(READING | WRITING).split()) == set()
    assert public(duckdb.DuckDBPyRelation) - set(RELATION_READING | RELATION_WRITING) == set()
    assert public(duckdb.Appender) == {"append_row", "append_rows", "clear", "flush"}


@pytest.mark.parametrize("waiting", [False, True])
@pytest.mark.parametrize("name", flat(READING))
def test_a_connection_reads_alike(shared, name, waiting):
    shared.agree(lambda c: c.execute(ROWS) if waiting else c.execute(ROWS).fetchall())
    result = shared.agree(flat(READING)[name])
    assert waiting or is_a_real_try(name, result)
    shared.agree(call("fetchall"))


@pytest.mark.parametrize("name", flat(WRITING))
def test_a_connection_writes_alike(twins, name):
    assert is_a_real_try(name, twins.agree(flat(WRITING)[name]))
    check(twins)


@pytest.mark.parametrize("name", flat(RELATION_READING))
def test_a_relation_reads_alike(shared, name):
    result = shared.agree(lambda c: flat(RELATION_READING)[name](c.sql("FROM t").set_alias("r")))
    assert is_a_real_try(name, result)


@pytest.mark.parametrize("name", flat(RELATION_WRITING))
def test_a_relation_writes_alike(twins, name):
    assert is_a_real_try(name, twins.agree(lambda c: flat(RELATION_WRITING)[name](c.table("t"))))
    twins.agree(lambda c: c.sql("FROM made"))
    check(twins)


def test_the_name_of_a_count_is_the_one_that_duckdb_gives_it_beside_any_trigger(twins):
    ours = twins.wrapped.execute(ERASE).description[0][0]
    twins.raw.execute("CREATE TABLE audit (k INTEGER)")
    trigger = "AFTER DELETE ON t FOR EACH STATEMENT INSERT INTO audit VALUES (1)"
    twins.raw.execute(f"CREATE TRIGGER mine {trigger}")
    theirs = twins.raw.execute(ERASE).description[0][0]
    twins.raw.execute("DROP TRIGGER mine ON t; DROP TABLE audit")
    assert ours == theirs


def test_the_row_count_of_returning(twins):
    twins.agree(lambda c: (c.execute(f"{UPSERT} RETURNING k").fetchall(), c.rowcount))


def check(twins):
    """A key that has left the table has left the stored sketch, before anything reads it."""
    if (10,) not in twins.raw.execute("SELECT k FROM t").fetchall():
        assert twins.stored() is not None
    twins.check_tables()


def test_a_closed_connection():
    """DuckDB has two wordings for this error, so only its class is compared."""

    def refuses(use):
        def run(con):
            try:
                use(con)
            except duckdb.ConnectionException:
                return True

        return twins.agree(run)

    twins = Twins(duckdb.connect)
    relations = {id(con): con.table("t") for con in twins}
    twins.close()
    assert refuses(call("execute", ERASE)) is True
    for calls in [*READING.values(), *WRITING.values(), [call("close")], [call("__enter__")]]:
        refuses(calls[0])
    for calls in [*RELATION_WRITING.values(), [repr], [call("fetchall")]]:
        refuses(lambda con, calls=calls: calls[0](relations[id(con)]))


@pytest.fixture(scope="module")
def streaming():
    with rs.connect() as con:
        con.execute("""
            CREATE STREAM e (k INTEGER);
            CREATE MATERIALIZED VIEW w AS SELECT robust_card_sketch(k) AS s FROM e
        """)
        yield con


@pytest.mark.parametrize(
    "feed",
    [
        call("from_query", "INSERT INTO e VALUES (1), (2)"),
        call("append", "e", pd.DataFrame({"k": [1, 2]})),
        call("append", "E", pl.DataFrame({"k": [1, 2]}), by_name=True),
        lambda c: c.sql("FROM range(?)", params=[2]).insert_into("e"),
        lambda c: c.from_df(pd.DataFrame({"k": [1, 2, 3]})).filter("k < 3").insert_into("e"),
        lambda c: c.sql("FROM range(2)").query("rows", "INSERT INTO e FROM rows"),
    ],
)
def test_ways_to_feed_a_stream(streaming, feed):
    streaming.execute("DELETE FROM e")
    feed(streaming)
    assert streaming.table("w_estimates").s_estimate.fetchall() == [(2,)]


@pytest.mark.parametrize(
    "replace",
    [
        lambda c: c.sql("SELECT 1").create_view("v"),
        lambda c: c.sql("SELECT 1").to_view("V_estimates"),
        lambda c: c.sql("SELECT 1").query("rows", "DROP VIEW v"),
    ],
)
def test_a_relation_cannot_replace_a_view(shared, replace):
    with pytest.raises(rs.StatementError, match="DROP MATERIALIZED VIEW"):
        replace(shared.wrapped)
    assert shared.stored() == 2


def test_unregister_leaves_a_view(shared):
    shared.agree(call("unregister", "v_estimates"))
    assert shared.stored() == 2


def test_what_an_appender_cannot_do_is_refused_with_a_remedy(shared, streaming):
    streaming.execute("""
        ATTACH ':memory:' AS other; CREATE TABLE other.u (k INTEGER);
        CREATE MATERIALIZED VIEW other.x AS SELECT robust_card_sketch(k) AS s FROM other.u
    """)
    for refused in (
        lambda: appended(call("appender", "other.u"), 1)(streaming),
        lambda: streaming.appender("e"),
        lambda: streaming.query_appender("INSERT INTO e FROM appender_buffer", {"k": INTEGER}),
        lambda: shared.wrapped.appender("t", action="upsert"),
    ):
        with pytest.raises(rs.StatementError, match="Use execute, executemany or append"):
            refused()


def test_a_relation_reads_figures_that_are_current(twins):
    con, query = twins.wrapped, "SELECT s_estimate FROM v_estimates"
    con.sql(query).create_view("shown")
    con.register("named", con.sql(query))
    readers = [con.sql(query).limit(1), con.view("v_estimates").s_estimate, con.table("shown")]
    for keys, reader in enumerate([*readers, con.sql("FROM named")], 3):
        con.execute("INSERT INTO t (id, k) VALUES ($1, $1)", [keys + 100])
        assert reader.fetchall() == [(keys,)]
    con.unregister("named")
    large = con.sql(f"{query} WHERE s_estimate > 6")
    con.execute("INSERT INTO t (id, k) VALUES (9, 9)")
    assert large.shape == (1, 1)
    con.execute("INSERT INTO t (id, k) VALUES (8, 8)")
    assert large.materialize().fetchall() == [(8,)]


def test_wrapped_and_raw_relations_combine(shared):
    ours, theirs = shared.wrapped.sql("SELECT 1"), shared.wrapped.raw.sql("SELECT 2")
    assert ours.union(theirs).fetchall() == theirs.union(ours).fetchall()[::-1] == [(1,), (2,)]


def test_a_relation_raises_our_errors(shared):
    relation = shared.wrapped.table("t").select("robust_estimate(b)")
    for read in (repr, call("fetchall"), call("df"), lambda r: list(r.iter_rows())):
        with pytest.raises(rs.FormatError):
            read(relation)


@pytest.mark.parametrize(
    "derive",
    [
        lambda c: c.sql("FROM v"),
        lambda c: c.from_query("FROM v").filter("true").limit(1),
        lambda c: c.table("v").s,
        lambda c: c.view("v").materialize(),
        lambda c: c.table("t").cross(c.table("v")),
        lambda c: c.table("v").group_by("s").agg("count(*)"),
        lambda c: c.table("v").query("rows", "SELECT s, s FROM rows"),
        lambda c: c.table("v").describe(),
        lambda c: c.table("v").histogram("s"),
        lambda c: c.from_df(c.table("v").df()),
        lambda c: c.sql("SELECT [[s]], [s]::BLOB[1], {'a': s}, (1, s), MAP {1: s}, v FROM v"),
        lambda c: c.sql("SELECT s::VARIANT, [s]::VARIANT, union_value(a := s) FROM v"),
    ],
)
def test_no_way_to_show_a_relation_shows_a_sample(shared, derive):
    relation = derive(shared.wrapped)
    for show in (repr, str, call("preview"), call("_repr_mimebundle_"), printed(call("show"))):
        assert "RSQL" not in str(show(relation))
    assert "Sketch" in relation._repr_mimebundle_()["text/html"]


def test_other_blobs_are_shown_as_they_are(shared):
    query = "SELECT b, b, [b], {'a': b}, (1, b), MAP {1: b}, NULL::STRUCT(a BLOB) FROM t"
    shared.agree(lambda c: c.sql(query)._repr_mimebundle_())


def test_connect_takes_the_engines_options():
    with rs.connect(config={"threads": 1}) as con:
        assert con.execute("SELECT current_setting('threads')").fetchall() == [(1,)]
        for database in (con, con.raw):
            with pytest.raises(rs.InputError, match=r"`config` cannot change it"):
                rs.connect(database, config={})
    with pytest.raises(rs.InputError, match=r"is duckdb.*refused the options timeout.*`engine`"):
        rs.connect(timeout=5)
