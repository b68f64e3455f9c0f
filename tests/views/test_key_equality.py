"""Keys are equal exactly when count(DISTINCT key) says so, or are refused."""

import pytest
from support import Database

import resettable_sql as rs

DUCK_KEYS = {
    "BOOLEAN": "true | false",
    "TINYINT": "-128 | 127",
    "BIGINT": "-9223372036854775808 | 9223372036854775807 | 9223372036854775806",
    "UBIGINT": "18446744073709551615 | 18446744073709551614 | 0",
    "HUGEINT": (
        "170141183460469231731687303715884105727 | -170141183460469231731687303715884105727 | 1"
    ),
    "UHUGEINT": "340282366920938463463374607431768211455 | 1 | 18446744073709551617",
    "DECIMAL(20, 2)": "1.10 | 1.1 | 123456789012345678.01",
    "FLOAT": "0.1 | 0.0 | -0.0 | nan | -nan | inf",
    "DOUBLE": "0.1 | 0.0 | -0.0 | nan | -nan | -inf",
    "VARCHAR": "a | A | é | e\u0301 |  | a very long text that does not fit inline",
    "BLOB": r"\x00 | \x00\x00 | a",
    "UUID": "00000000-0000-0000-0000-00000000000a | FFFFFFFF-0000-0000-0000-00000000000A",
    "ENUM('b', 'a')": "a | b",
    "DATE": "2020-01-01 | infinity | -infinity",
    "TIME": "01:00:00 | 01:00:00.000001 | 24:00:00",
    "TIMESTAMP": "2020-01-01 | 2020-01-01 00:00:00.000001 | infinity",
    "TIMESTAMP_S": "2020-01-01 | infinity",
    "TIMESTAMP_NS": "2020-01-01 00:00:00.000000001 | 2020-01-01 00:00:00.000000002",
    "TIMESTAMPTZ": "2020-01-01 01:00:00+01 | 2020-01-01 00:00:00+00 | 2020-01-01 01:00:00+00",
    "STRUCT(a DOUBLE, b VARCHAR)": (
        "{a: 0.0, b: x} | {a: -0.0, b: x} | {a: NULL, b: NULL} | {a: 1, b: NULL}"
    ),
}


def check_against_count_distinct(db, grouped):
    """Through the aggregate, a build, folds of inserts and deletes, and the rescan."""
    exact = "SELECT count(DISTINCT k) FROM t"
    assert db("SELECT robust_estimate(robust_card_sketch(k)) FROM t") == db(exact)
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t")
    if grouped:
        db("CREATE MATERIALIZED VIEW g AS SELECT k, robust_card_sketch(id) AS s FROM t GROUP BY k")
    for change in (
        "INSERT INTO t SELECT id + 100, k FROM t",
        # Each key keeps a row, which the fold has to find.
        *(f"DELETE FROM t WHERE id = {one}" for one in range(db.value("SELECT count(*) FROM t"))),
        "INSERT INTO t SELECT id - 100, k FROM t",
        "DELETE FROM t WHERE id < 100",
        "DELETE FROM t WHERE id % 100 IN (0, 2)",
    ):
        db.raw(change)
        assert db.raw("SELECT robust_estimate(s) FROM v") == db(exact)
        assert db("SELECT s_estimate FROM v_estimates") == db(exact)
        if grouped:
            stored, counted = (
                "SELECT k, s_estimate FROM g_estimates",
                "SELECT k, count(*) FROM t GROUP BY k",
            )
            differences = f"SELECT count(*) FROM ({stored} EXCEPT {counted})"
            assert db.value(differences) == 0
            assert db(f"SELECT count(*) FROM ({stored})") == db(f"SELECT count(*) FROM ({counted})")


@pytest.mark.parametrize("sql_type", DUCK_KEYS)
def test_duckdb_types(duck, sql_type):
    duck(f"CREATE TABLE t (id INTEGER, k {sql_type})")
    texts = [*DUCK_KEYS[sql_type].split(" | "), None]
    duck.con.executemany("INSERT INTO t VALUES (?, ?::VARCHAR)", list(enumerate(texts)))
    check_against_count_distinct(duck, grouped="STRUCT" not in sql_type)
    emptied = "SELECT robust_estimate(robust_reset(any_value(s), list(k))) FROM v, t"
    assert duck.value(emptied) == 0


def test_lossless_arrow_setting_gives_the_same_keys(duck):
    for sql_type in ("BOOLEAN", "HUGEINT", "UHUGEINT", "UUID"):
        keys = f"?::VARCHAR[]::{sql_type}[]"
        texts = DUCK_KEYS[sql_type].split(" | ")
        duck("SET arrow_lossless_conversion = false")
        sketch = duck.value(f"SELECT robust_card_sketch(k) FROM unnest({keys}) t(k)", [texts])
        duck("SET arrow_lossless_conversion = true")
        assert duck.value(f"SELECT robust_estimate(robust_reset(?, {keys}))", [sketch, texts]) == 0


def test_sqlite_mixed_types(lite):
    lite("CREATE TABLE t (id INTEGER, k)")
    keys = [
        1,
        1.0,
        "1",
        b"1",
        0.0,
        -0.0,
        2.5,
        2**53 + 1,
        float(2**53),
        2**63 - 1,
        2.0**63,
        "",
        None,
    ]
    lite.con.executemany("INSERT INTO t VALUES (?, ?)", list(enumerate(keys)))
    check_against_count_distinct(lite, grouped=True)


def test_sqlite_keys_may_change_type_after_the_view_is_built(lite):
    lite("CREATE TABLE t (k); CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM t")
    for key in (1, 2.5, 1.0, "1", b"1", 2):
        lite("INSERT INTO t VALUES (?)", [key])
        assert lite("SELECT s_estimate FROM v_estimates") == lite("SELECT count(DISTINCT k) FROM t")


def test_sqlite_triggers_apply_affinity_as_a_query_does(lite):
    lite("CREATE TABLE t (k INTEGER, c INTEGER)")
    lite("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t WHERE c = '5'")
    lite("INSERT INTO t VALUES (1, 5), ('1', '5'), (2, 5.0), (3, 6)")
    assert lite.value("SELECT s_estimate FROM v_estimates") == 2


@pytest.mark.parametrize(
    ("key", "remedy"),
    [
        ("INTERVAL 1 DAY * i", "epoch_us"),
        ("(i, INTERVAL 1 DAY)", "epoch_us"),
        ("[i]", "::VARCHAR"),
        ("TIMETZ '01:00:00+02'", "::VARCHAR"),
        ("i::BIGNUM", "::VARCHAR"),
        ("c", 'COLLATE "binary"'),
        ("(1, c)", 'COLLATE "binary"'),
        ("d", 'COLLATE "binary"'),
    ],
)
def test_duckdb_refuses_what_it_cannot_compare(duck, key, remedy):
    duck("CREATE TABLE t (i INTEGER, c VARCHAR COLLATE nocase, d VARCHAR COLLATE de)")
    duck("INSERT INTO t VALUES (1, 'a', 'x'), (2, 'A', 'y')")
    with pytest.raises(rs.InputError, match=remedy):
        duck(f"SELECT robust_card_sketch({key}) FROM t")
    with pytest.raises(rs.StatementError, match=remedy):
        duck(f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch({key}) FROM t")


def test_collations_are_refused_and_the_remedies_work(db):
    db("CREATE TABLE t (c TEXT COLLATE NOCASE); INSERT INTO t VALUES ('a'), ('A')")
    with pytest.raises(rs.InputError, match="collation"):
        db("SELECT robust_card_sketch(c) FROM t")
    for query in ("robust_card_sketch(c) FROM t", "robust_card_sketch(1) FROM t GROUP BY c"):
        with pytest.raises(rs.StatementError, match="collation"):
            db(f"CREATE MATERIALIZED VIEW v AS SELECT {query}")
    binary = 'COLLATE "binary"'
    for key, count in ((f"lower(c) {binary}", 1), (f"c {binary}", 2)):
        assert db.value(f"SELECT robust_estimate(robust_card_sketch({key})) FROM t") == count
        db(f"CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch({key}) s FROM t")
        db("INSERT INTO t VALUES ('a'); DELETE FROM t WHERE rowid = (SELECT max(rowid) FROM t)")
        assert db.value("SELECT s_estimate FROM v_estimates") == count


def test_a_default_collation_is_refused(tmp_path):
    with Database("duckdb", tmp_path) as duck:
        duck("CREATE TABLE t AS SELECT 'a' AS c; SET default_collation = 'nocase'")
        with pytest.raises(rs.InputError, match="collation"):
            duck("SELECT robust_card_sketch(c) FROM t")
        with pytest.raises(rs.StatementError, match="collation"):
            duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(c) FROM t")
