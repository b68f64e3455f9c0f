"""The wrapper feels like the connection inside it."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor, wait

import duckdb
import pandas as pd
import pytest
from support import ENGINE_ERRORS
from tracking import SKETCHES, TABLE, VIEW, check, exact, read, stored

import resettable_sql as rs


def test_parameters_and_executemany(tracked):
    con = tracked.con
    con.execute("INSERT INTO t VALUES (?, ?, ?)", (7, "it's; DROP TABLE t", 1))
    con.execute("INSERT INTO t VALUES ($k, $g, $k)", {"k": 8, "g": "a"})
    con.executemany("INSERT INTO t VALUES (?, 'many', ?)", [(i, i) for i in range(5)])
    con.executemany("DELETE FROM t WHERE k = ?", ([k] for k in (2, 3)))
    check(tracked)
    assert tracked("SELECT n_estimate FROM v_estimates WHERE g = ?", ["many"]) == [(3,)]


def test_a_script_gives_the_rows_of_its_last_statement(tracked):
    script = """
        -- a comment; with a semicolon
        INSERT INTO t VALUES (3, ';', 1);; /* ; */ DELETE FROM t WHERE g = 'a';
        SELECT n_estimate FROM v_estimates WHERE g = ?;
    """
    assert tracked(script, [";"]) == [(1,)]
    check(tracked)


def test_a_script_stops_at_its_first_failure(tracked):
    with pytest.raises(ENGINE_ERRORS, match="missing"):
        tracked("DELETE FROM t WHERE k = 2; SELECT * FROM missing; DELETE FROM t")
    assert tracked.value("SELECT count(*) FROM t") == 4
    check(tracked)


def test_ways_to_fetch(tracked):
    con, query = tracked.con, "SELECT k FROM t WHERE k IS NOT NULL ORDER BY k"
    cursor = con.execute(query)
    assert [column[0] for column in cursor.description] == ["k"]
    assert (cursor.fetchone(), cursor.fetchmany(2), cursor.fetchall()) == ((1,), [(1,)] * 2, [(2,)])
    assert list(con.execute(query)) == con.sql(query).fetchall() == [(1,)] * 3 + [(2,)]
    assert con.sql("SELECT n_estimate FROM v_estimates WHERE g = ?", params=["a"]).fetchall() == [
        (2,)
    ]


@pytest.mark.parametrize(
    "statement",
    [
        "INSERT INTO @ VALUES (3, 'a', 1), (4, 'a', 1)",
        "DELETE FROM @ WHERE k = 1",
        "UPDATE @ SET w = 3 WHERE g = 'a'",
        "DELETE FROM @ WHERE k = 1 RETURNING w",
        "WITH doomed AS (SELECT 2 AS k) DELETE FROM @ WHERE k IN (SELECT k FROM doomed)",
        '/* why */ uPdAtE "@" SET k = 9 RETURNING k, g',
    ],
)
def test_a_write_gives_what_it_gives_on_an_untracked_table(tracked, statement):
    tracked("CREATE TABLE twin AS SELECT * FROM t")
    results = []
    for table in ("t", "twin"):
        cursor = tracked.con.execute(statement.replace("@", table))
        results.append((cursor.fetchall(), cursor.rowcount))
    assert results[0] == results[1]
    check(tracked)


def test_a_fold_leaves_last_insert_rowid_alone(lite):
    lite(f"{TABLE}; {VIEW}")
    assert lite.con.execute("INSERT INTO t VALUES (3, 'new group', 1)").lastrowid == 6
    check(lite)
    assert lite.value("SELECT last_insert_rowid()") == 6


def test_a_cursor_has_the_functions_and_a_result_of_its_own(tracked):
    first, second = tracked.con.cursor(), tracked.con.cursor()
    first.execute("SELECT 1 UNION ALL SELECT 2")
    second.execute("CREATE MATERIALIZED VIEW other AS SELECT robust_card_sketch(g) AS s FROM t")
    second.execute("DELETE FROM t WHERE g = 'n'")
    assert first.fetchall() == [(1,), (2,)]
    assert first.execute("SELECT robust_estimate(robust_card_sketch(k)) FROM t").fetchone() == (2,)
    first.close()
    assert tracked.raw("SELECT s_estimate FROM other_estimates") == [(1,)]
    check(tracked)


@pytest.mark.parametrize("end", ["commit", "rollback"])
@pytest.mark.parametrize("by", ["SQL", "method"])
def test_a_transaction_reads_its_own_writes_and_ends_whole(tracked, end, by):
    before = exact(tracked)
    tracked("BEGIN") if by == "SQL" else tracked.con.begin()
    tracked("DELETE FROM t WHERE k = 1; INSERT INTO t VALUES (9, 'z', 9)")
    after = exact(tracked)
    assert read(tracked) == stored(tracked) == after != before
    tracked(end) if by == "SQL" else getattr(tracked.con, end)()
    assert exact(tracked) == (after if end == "commit" else before)
    check(tracked)


def test_creates_and_drops_roll_back(db):
    db(f"{TABLE}; BEGIN; {VIEW}; CREATE STREAM e (k INTEGER)")
    assert read(db) == exact(db)
    db("ROLLBACK; DELETE FROM t WHERE k = 2")
    assert db.private_tables() == []
    db(f"{VIEW}; BEGIN; DROP MATERIALIZED VIEW v; ROLLBACK; DELETE FROM t WHERE w = 1")
    assert stored(db) == exact(db)


def test_savepoints(lite):
    lite(f"{TABLE}; {VIEW}; SAVEPOINT a; DELETE FROM t WHERE k = 2; SAVEPOINT b; DELETE FROM t")
    assert read(lite) == {}
    lite("ROLLBACK TO b; RELEASE a")
    assert stored(lite) == exact(lite) != {}


def test_with_does_what_the_engine_does(tmp_path):
    with rs.connect() as con:
        con.execute(f"{TABLE}; {VIEW}")
    with pytest.raises(duckdb.ConnectionException):
        con.execute("SELECT 1")
    con = rs.connect(sqlite3.connect(tmp_path / "db"))
    con.executescript(f"{TABLE}; {VIEW}")
    with con:
        con.execute("DELETE FROM t WHERE g IS NOT 'a'")
    with pytest.raises(ZeroDivisionError), con:
        con.execute("DELETE FROM t").execute("SELECT ?", [1 / 0])
    assert not con.in_transaction
    assert con.raw.execute("SELECT g, n_estimate FROM v_estimates").fetchall() == [("a", 2)]


def test_sqlite_factories_belong_to_the_user(lite):
    lite.con.row_factory, lite.con.text_factory = sqlite3.Row, bytes
    lite(f"{TABLE}; {VIEW}; DELETE FROM t WHERE k = 2")
    [row] = lite("SELECT g, n_estimate FROM v_estimates WHERE g = 'a'")
    assert dict(row) == {"g": b"a", "n_estimate": 1}


in_the_module = pd.DataFrame({"k": [20], "g": ["module"], "w": [1.0]})


@pytest.mark.parametrize("name", ["frame", "self", "query", "sql", "relation", "in_the_module"])
def test_a_data_frame_is_found_by_any_name(duck, name):
    frame = self = query = sql = relation = in_the_module.assign(g="local")  # noqa: F841
    duck(f"{TABLE}; {VIEW}")
    duck.con.execute(f'INSERT INTO t FROM "{name}"')
    duck.con.sql(f'DELETE FROM t WHERE g IS DISTINCT FROM (SELECT g FROM "{name}")')
    assert list(stored(duck)) == ["module" if name == "in_the_module" else "local"]


def test_other_statements_reach_sqlite_as_typed(lite):
    lite(f"{TABLE}; {VIEW}; CREATE TABLE other (a)")
    seen = []
    lite.con.set_trace_callback(seen.append)
    typed = ["insert  /* x */ INTO other VALUES (CAST('5' AS DATE)) ;", "SELECT\t[a] FROM other"]
    for statement in typed:
        lite(statement)
    assert seen[-2:] == typed


@pytest.mark.parametrize("table", ["range(1)", "t", "v"])
def test_queries_reach_duckdb_as_typed(duck, table):
    duck(f"{TABLE}; {VIEW}; INSERT INTO t VALUES (1, 'a', 1)")
    typed = f"from  {table} /* stream */ select q: current_query() LIMIT 1"
    assert duck.value(typed) == typed


def test_engine_errors_stay_the_engines(tracked):
    for statement in ("SELEC 1", "DELETE FROM t WHERE missing", "SELECT missing FROM v"):
        with pytest.raises(ENGINE_ERRORS) as ours:
            tracked(statement)
        with pytest.raises(type(ours.value)) as theirs:
            tracked.raw(statement)
        assert str(ours.value) == str(theirs.value)


def test_prepared_statements(duck):
    duck(f"{TABLE}; {VIEW}; PREPARE wipe AS DELETE FROM t WHERE k = $1")
    duck("PREPARE ask AS SELECT n_estimate FROM v_estimates WHERE g = $g")
    duck("PREPARE put AS INSERT INTO t VALUES (?, 'a', ?); EXECUTE wipe(2)")
    assert stored(duck) == exact(duck)
    duck("EXECUTE put(3, 1); EXECUTE put(4, 1)")
    assert duck("EXECUTE ask(g := 'a')") == [(3,)]
    duck("DEALLOCATE ask")
    with pytest.raises(duckdb.Error, match="ask"):
        duck("EXECUTE ask(g := 'a')")


def test_a_users_view_or_macro_that_reads_ours_is_current(tracked):
    tracked("CREATE VIEW inner_one AS SELECT * FROM v_estimates")
    tracked("CREATE VIEW report AS SELECT n_estimate FROM inner_one WHERE g = 'a'")
    readers = ["report"]
    if tracked.is_duck:
        tracked("CREATE MACRO figures() AS TABLE FROM report")
        readers.append("figures()")
    for key, reader in enumerate(readers, 3):
        tracked("INSERT INTO t VALUES (?, 'a', 1)", [key])
        assert tracked.value(f"SELECT * FROM {reader}") == key


def test_a_write_may_read_the_view_of_its_own_table(tracked):
    tracked("INSERT INTO t VALUES (3, 'a', 1)")
    tracked("DELETE FROM t WHERE g IN (SELECT g FROM v_estimates WHERE n_estimate = 3)")
    assert "a" not in exact(tracked)
    tracked("INSERT INTO t SELECT 5, g, robust_estimate(s) FROM v")
    check(tracked)


def test_a_write_in_a_cte_and_the_appender(duck):
    duck(f"{TABLE}; {VIEW}")
    duck("WITH gone AS (DELETE FROM t WHERE k = 2 RETURNING *) SELECT count(*) FROM gone")
    assert stored(duck) == exact(duck)
    duck.con.append("t", in_the_module)
    check(duck)


def test_relations_are_never_stale(duck):
    duck(f"{TABLE}; {VIEW}")
    relation = duck.con.sql("SELECT robust_estimate(n) FROM v WHERE g = 'a'")
    duck("INSERT INTO t VALUES (3, 'a', 1)")
    assert relation.fetchall() == [(3,)]


def test_wrapping_twice_and_two_wrappers(tracked):
    assert rs.connect(tracked.con) is tracked.con
    other = rs.connect(tracked.con.raw)
    other.execute(f"CREATE MATERIALIZED VIEW u AS SELECT {SKETCHES} FROM t GROUP BY g")
    tracked("DELETE FROM t WHERE k = 2")
    assert stored(tracked, "u") == exact(tracked)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ({"engine": "postgres"}, "Use 'duckdb' or 'sqlite'"),
        ({"database": 5}, "found int"),
        ({"database": sqlite3.connect(":memory:"), "engine": "duckdb"}, "pass a path"),
    ],
)
def test_bad_arguments(arguments, remedy):
    with pytest.raises(rs.InputError, match=remedy):
        rs.connect(**arguments)


def test_another_thread_can_interrupt_a_statement(db):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(db, endless)
        while not wait([running], timeout=0.05).done:
            db.con.interrupt()
    assert "interrupt" in str(running.exception()).lower()


def test_a_half_read_query_on_sqlite_is_named_as_the_obstacle(lite):
    lite(f"CREATE TABLE t AS SELECT i FROM {lite.numbers(9)}")
    lite("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(i) AS s FROM t")
    cursor = lite.con.execute("SELECT i FROM t")
    with pytest.raises(rs.StatementError, match="half read"):
        lite("DROP MATERIALIZED VIEW v")
    assert lite.value("SELECT robust_estimate(s) FROM v") == 9
    cursor.close()
    lite("DROP MATERIALIZED VIEW v")
