"""No setting, converter or name of the user's changes what a view or a stream counts."""

import sqlite3
from contextlib import closing

import duckdb
import pytest
from support import ENGINE_ERRORS, Database

import resettable_sql as rs

LIFE = """
    CREATE TABLE t (id INTEGER PRIMARY KEY, k TEXT COLLATE "binary", g INTEGER, w DOUBLE);
    CREATE STREAM s (id INTEGER, k TEXT COLLATE "binary", g INTEGER, w DOUBLE);
    INSERT INTO t VALUES (1, 'a', 1, 1), (2, 'A', 1, 2), (3, 'b', NULL, 4);
    CREATE MATERIALIZED VIEW v AS SELECT g, robust_sum_sketch(k, w) AS n FROM t GROUP BY g;
    CREATE MATERIALIZED VIEW u AS SELECT g, robust_sum_sketch(k, w) AS n FROM s GROUP BY g;
    INSERT OR REPLACE INTO t VALUES (3, 'b', NULL, 8), (4, 'c', 1, 16);
    INSERT INTO s SELECT * FROM t;
    BEGIN; DELETE FROM t WHERE id = 1; DELETE FROM s WHERE k IN (SELECT 'a'); COMMIT
"""
EVERY_SETTING = "FROM duckdb_settings() UNION ALL FROM duckdb_settings(deprecated := true)"
# Each list changes its settings at once. Those that are in none must be in NO_BEARING.
DUCKDB = [
    "default_order = 'DESC'; default_null_order = 'NULLS_FIRST'; preserve_insertion_order = false",
    "integer_division = true; ieee_floating_point_ops = false; order_by_non_integer_literal = true",
    "default_collation = 'nocase.noaccent'",
    "TimeZone = 'Asia/Tokyo'; Calendar = 'japanese'; disable_timestamptz_casts = true",
    "preserve_identifier_case = 'uppercase'",
    "preserve_identifier_case = 'lowercase'; show_behavior = 'TABLE'; explain_output = 'all'",
    "dialect_compatibility_mode = 'spark'",
    "arrow_large_buffer_size = true; arrow_lossless_conversion = true; binary_as_string = true",
    "arrow_output_version = '1.5'; arrow_output_list_view = true; json_geometry_format = 'geojson'",
    "enable_external_access = false; python_enable_replacements = false; lock_configuration = true",
    "enable_optimizer = false; python_scan_all_frames = true; errors_as_json = true",
    "disabled_optimizers = 'expression_rewriter,filter_pushdown'; warnings_as_errors = false",
    "enable_view_dependencies = true; enable_macro_dependencies = true",
    "immediate_transaction_mode = true; scalar_subquery_error_on_multiple_rows = false",
    "default_transaction_invalidation_policy = 'SYNTACTIC_ERRORS_DO_NOT_INVALIDATE'",
    "produce_arrow_string_view = true; old_implicit_casting = true; delim_join_as_cte = false",
    "lambda_syntax = 'ENABLE_SINGLE_ARROW'; regex_match_operator_semantics = 'full'",
    "legacy_disable_null_type = true; error_on_division_by_zero = false",
    "max_expression_depth = 200; threads = 1; streaming_buffer_size = '1KB'; pivot_limit = 1",
]
# By a part of their names: resources, files, extensions, secrets, logs and the planner's choices.
NO_BEARING = """access_mode allocator allow_ allowed_ _threshold auto cache checkpoint catalog_error
    custom_ debug_ block_ secret compression disabled_filesystems log database_invalidation parquet
    duckdb_api fsst optimistic profil progress extension _threads file_search fsync shredding home_
    http_ crs index_scan segment late_mat max_execution memory max_streaming temp_ vacuum
    pandas_analyze partitioned password range_joins prefetch read_ahead scheduler standard_vector
    storage_ tracked_metrics user write_buffer zstd metadata_reuse metrics
    function_identifier""".split()  # noqa: SIM905
# Other names for those above, and those that have tests of their own.
NO_BEARING += ["null_order", "current_transaction_inv", "current_dialect", "schema", "search_path"]
SQLITE = [
    "case_sensitive_like = ON; reverse_unordered_selects = ON; automatic_index = OFF",
    "count_changes = ON; empty_result_callbacks = ON",
    "full_column_names = ON; short_column_names = OFF",
    "foreign_keys = ON; defer_foreign_keys = ON; recursive_triggers = ON",
    "legacy_alter_table = ON; ignore_check_constraints = ON; read_uncommitted = ON",
    "trusted_schema = OFF; writable_schema = ON; temp_store = MEMORY; secure_delete = ON",
    "encoding = 'UTF-16be'; journal_mode = WAL; locking_mode = EXCLUSIVE; auto_vacuum = FULL",
]
OTHER_PRAGMAS = """_list _info _xinfo _check _count _version _limit _size cache_spill checkpoint
    application_id busy_timeout compile_options incremental_vacuum optimize query_only shrink_memory
    fsync synchronous temp_store_directory threads""".split()  # noqa: SIM905


def names_in(groups):
    return {setting.split()[0] for group in groups for setting in group.split(";")}


def lives(con):
    con.execute(LIFE)
    for view in "vu":
        rows = con.execute(f"SELECT g, n_estimate FROM {view}_estimates").fetchall()
        assert dict(rows) == {1: 18, None: 8}
    con.execute("DROP STREAM s CASCADE; DROP TABLE t CASCADE")


def test_every_setting_has_been_looked_at():
    with duckdb.connect() as duck, closing(sqlite3.connect(":memory:")) as lite:
        for rows, tried, others in [
            (duck.execute(EVERY_SETTING).fetchall(), DUCKDB, NO_BEARING),
            (lite.execute("PRAGMA pragma_list").fetchall(), SQLITE, OTHER_PRAGMAS),
        ]:
            untried = {name for name, *_ in rows} - names_in(tried)
            assert {name for name in untried if not any(part in name for part in others)} == set()


@pytest.mark.parametrize(
    ("engine", "settings"), [("duckdb", s) for s in DUCKDB] + [("sqlite", s) for s in SQLITE]
)
def test_a_short_life_under_other_settings(engine, settings, tmp_path):
    with Database(engine, tmp_path) as db:
        for setting in settings.split(";"):
            db(f"{'SET' if db.is_duck else 'PRAGMA'} {setting}")
        lives(db.con)


def test_converters(monkeypatch):
    for kind in ("TEXT", "INTEGER", "INT", "BIGINT", "TINYINT", "DOUBLE", "REAL", "BLOB"):
        monkeypatch.setitem(sqlite3.converters, kind, lambda _: "converted")
    types = sqlite3.PARSE_DECLTYPES | sqlite3.PARSE_COLNAMES
    with closing(rs.connect(engine="sqlite", detect_types=types)) as con:
        con.execute(LIFE)
        for view in "vu":
            assert con.execute(f"SELECT sum(n_estimate) FROM {view}_estimates").fetchall() == [
                (26,)
            ]


@pytest.mark.parametrize("name", ["s", "r", "new", "log", "relation", "change", "id", "g0", "s0"])
def test_a_users_names_do_not_collide_with_ours(db, name):
    for kind in ("TABLE", "STREAM"):
        db(f"CREATE {kind} {name} ({name} INTEGER, k0_0 INTEGER, w0 INTEGER)")
        sketch = f"robust_sum_sketch({name}, w0) AS total"
        db(f"CREATE MATERIALIZED VIEW v AS SELECT k0_0, {sketch} FROM {name} GROUP BY k0_0")
        db(f"INSERT INTO {name} SELECT i, i % 6, 2 FROM {db.numbers(12)}")
        db(f"DELETE FROM {name} WHERE {name} < 6")
        assert db("SELECT count(*), sum(total_estimate) FROM v_estimates") == [(6, 12)]
        db(f"DROP {kind} {name} CASCADE")


MEANINGS = [
    ("duckdb", "SET integer_division = {}", "true", "false", "n / 10"),
    ("duckdb", "SET ieee_floating_point_ops = {}", "false", "true", "1 / (n % 2)"),
    ("duckdb", "SET default_order = {}", "'DESC'", "'ASC'", "list_sort([n, 7])[1]"),
    ("duckdb", "SET default_collation = {}", "'nocase'", "''", "if(c = 'a', n, NULL)"),
    ("duckdb", "SET default_collation = {}", "'nocase'", "''", "if(c IN ('a', 'b'), n, NULL)"),
    (
        "duckdb",
        "SET regex_match_operator_semantics = {}",
        "'partial'",
        "'full'",
        "n * (n::TEXT ~ '1')::INT",
    ),
    ("sqlite", "PRAGMA case_sensitive_like{}", "", " = ON", "iif(c LIKE 'a', n, NULL)"),
]


@pytest.mark.parametrize(("engine", "setting", "first", "other", "key"), MEANINGS)
def test_a_view_keeps_the_meaning_that_it_was_given(engine, setting, first, other, key, tmp_path):
    with Database(engine, tmp_path) as db:
        db(f"{'SET error_on_division_by_zero = false;' * db.is_duck} {setting.format(first)}")
        db("CREATE TABLE t (n INTEGER, c TEXT)")
        db(f"INSERT INTO t SELECT i, substr('aA', 1 + i % 2, 1) FROM {db.numbers(40)}")
        db(f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch({key}) AS s FROM t")
        db("DELETE FROM t WHERE n % 10 = 0")
        truth = db.value(f"SELECT count(DISTINCT {key}) FROM t")
        assert db.raw("SELECT s_estimate FROM v_estimates") == [(truth,)]
        db(setting.format(other))
        assert db.value(f"SELECT count(DISTINCT {key}) FROM t") != truth
        with pytest.raises(
            rs.StatementError, match=f"v was created under {setting.split()[1][:15]}"
        ):
            db("DELETE FROM t WHERE n = 1")
        with pytest.raises(ENGINE_ERRORS, match="view v was created under"):
            db.raw("INSERT INTO t VALUES (99, 'A')")
        assert db("SELECT s_estimate, (SELECT count(*) FROM t) FROM v_estimates") == [(truth, 36)]


def test_a_setting_that_does_not_bear_on_a_view_may_change(duck):
    duck("CREATE TABLE t (k TEXT, g TEXT); CREATE STREAM s (k TEXT, g TEXT)")
    select = "SELECT g, robust_card_sketch(trim(k)) AS n FROM {} GROUP BY g"
    duck(f"CREATE MATERIALIZED VIEW v AS {select.format('t')}")
    duck(f"CREATE MATERIALIZED VIEW u AS {select.format('s')}")
    duck(
        "SET default_collation = 'nocase'; SET integer_division = true; SET default_order = 'DESC'"
    )
    duck("INSERT INTO t VALUES ('a', 'x'), ('A', 'x'), ('b', 'x'), ('a', 'X'), ('b', 'X')")
    by_group = "SELECT g, robust_estimate(n) FROM {}"
    assert dict(duck.raw(by_group.format("v"))) == {"x": 3, "X": 2}
    duck("INSERT INTO s FROM t; INSERT INTO s FROM t; DELETE FROM t WHERE rowid IN (0, 3)")
    assert dict(duck(by_group.format("v"))) == {"x": 2, "X": 1}
    assert dict(duck(by_group.format("u"))) == {"x": 3, "X": 2}


def test_a_view_with_like_works_in_an_untrusted_schema(lite):
    lite("CREATE TABLE t (k TEXT); PRAGMA trusted_schema = OFF")
    lite("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t WHERE k LIKE 'a%'")
    lite("INSERT INTO t VALUES ('a'), ('A'), ('b')")
    assert lite.value("SELECT s_estimate FROM v_estimates") == 2
    lite("INSERT INTO t VALUES ('AB'); PRAGMA case_sensitive_like = ON; PRAGMA trusted_schema = ON")
    with pytest.raises(sqlite3.OperationalError):
        lite.raw("SELECT robust_estimate(s) FROM v")
