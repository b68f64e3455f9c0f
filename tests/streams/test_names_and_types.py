"""Keys and groups of every type, under any name, come back out as they went in."""

import pytest
from streams.support import counts

# Two values of each type, as far apart or as alike as it allows.
TYPES = {
    "duckdb": [
        ("BOOLEAN", "true", "false"),
        ("TINYINT", "-128", "127"),
        ("BIGINT", "9223372036854775807", "9223372036854775806"),
        ("UBIGINT", "18446744073709551615", "1"),
        ("HUGEINT", f"'{2**127 - 1}'", f"'{-(2**127)}'"),
        ("UHUGEINT", f"'{2**128 - 1}'", "1"),
        ("FLOAT", "0.1", "'nan'"),
        ("DOUBLE", "'nan'", "'-inf'"),
        ("DOUBLE", "'-0.0'", "5e-324"),
        ("DECIMAL(4, 2)", "1.25", "-1.25"),
        ("DECIMAL(38, 10)", "'1234567890123456789012345678.0000000001'", "0"),
        ("TEXT", "'é' || chr(0) || ''''", "''"),
        ("BLOB", r"'\x00\xFF'", "''"),
        (
            "UUID",
            "'ffffffff-0000-4000-8000-000000000001'",
            "'00000000-0000-4000-8000-000000000001'",
        ),
        ("ENUM('z', 'a''b')", "'a''b'", "'z'"),
        ("JSON", "'[1]'", "'[ 1]'"),
        ("DATE", "'infinity'", "'0001-01-01 (BC)'"),
        ("TIME", "'24:00:00'", "'00:00:00.000001'"),
        ("TIME_NS", "'01:00:00.000000001'", "'01:00:00'"),
        ("TIMESTAMP", "'-infinity'", "'2026-01-01 00:00:00.000001'"),
        ("TIMESTAMP_S", "'infinity'", "'2026-01-01 00:00:01'"),
        ("TIMESTAMP_MS", "'2026-01-01 00:00:00.001'", "'-infinity'"),
        ("TIMESTAMP_NS", "'2026-01-01 00:00:00.000000001'", "'2026-01-01'"),
        ("TIMESTAMPTZ", "'2026-11-01 05:30:00+00'", "'2026-11-01 06:30:00+00'"),
    ],
    "sqlite": [
        ("INTEGER", "9223372036854775807", "9223372036854775806"),
        ("INTEGER", "'text'", "1.5"),
        ("REAL", "9e999", "1"),
        ("TEXT", "'1'", "'1.0'"),
        ("TEXT", "'é' || char(0) || ''''", "''"),
        ("BLOB", "x'31'", "'1'"),
        ("NUMERIC", "1.5", "2"),
        ("DATE", "'2026-01-01'", "20260101"),
        ("", "1", "'1'"),
    ],
}


@pytest.mark.parametrize(
    ("db", "sql_type", "first", "second"),
    [(engine, *case) for engine, cases in TYPES.items() for case in cases],
    indirect=["db"],
)
def test_each_type_as_key_and_as_group(db, sql_type, first, second):
    if db.is_duck:
        db("SET TimeZone = 'America/New_York'")
        first, second = (f"CAST({value} AS {sql_type})" for value in (first, second))
    db(f"CREATE STREAM s (k {sql_type}, g {sql_type}, w DOUBLE)")
    sketches = "robust_sum_sketch(k, w) AS n, robust_sum_sketch((g, k), w) AS pairs"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketches} FROM s GROUP BY g")
    db(f"INSERT INTO s VALUES ({first}, {first}, 1), ({second}, {second}, 2), ({first}, NULL, 4)")
    db(f"INSERT INTO s SELECT {first}, {second}, 8 UNION ALL SELECT {second}, {first}, 16")
    left = "SELECT n_estimate, pairs_estimate FROM v_estimates ORDER BY 1"
    assert db(left) == [(4, 4), (10, 10), (17, 17)]
    db(f"DELETE FROM s WHERE k = {first} AND g = {second}")
    assert db(left) == [(2, 2), (4, 4), (17, 17)]
    db(f"DELETE FROM s WHERE k IN (SELECT {second})")
    assert db(left) == [(1, 1), (4, 4)]


def test_a_struct_as_key(duck):
    duck("CREATE STREAM s (k STRUCT(id UUID, n UHUGEINT, t STRUCT(b BOOLEAN)), g TEXT)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    duck("INSERT INTO s SELECT {id: uuid(), n: i, t: {b: i < 2}}, 'a' FROM range(5) r(i)")
    duck("DELETE FROM s WHERE k.t.b OR s.k.n = 4")
    assert counts(duck) == {"a": 2}


def test_sqlite_groups_whose_keys_differ_in_type(lite):
    lite("CREATE STREAM s (k, g)")
    lite("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    lite("INSERT INTO s VALUES (1, 1), (2, 1.0), ('1', 'b'), (1.0, x'00'), (x'31', x'00')")
    lite("DELETE FROM s WHERE k = 1")
    assert counts(lite) == {1: 1, "b": 1, b"\0": 1}


@pytest.mark.parametrize(
    ("stream", "key", "group"),
    [
        ('"a.b ""c"" `d`"', '"it\'s; --"', '"x""`y"'),
        ("événements", "ключ", "地域"),
        ('"where"', '"and"', '"end"'),
        ("t", "id", "g0"),
        ("k", "k", "c0"),
        ('"?"', "c1", "s"),
    ],
)
def test_names(db, mode, stream, key, group):
    db(f"CREATE STREAM {stream} ({key} INTEGER, {group} TEXT)")
    select = f"SELECT {group} AS g, robust_card_sketch({key}) AS n FROM {stream} GROUP BY 1"
    db(f"CREATE MATERIALIZED VIEW v AS {select}")
    with mode(db):
        db(f"INSERT INTO {stream} ({group}, {key}) SELECT 'a', i FROM {db.numbers(5)}")
        db(f"DELETE FROM {stream} WHERE {stream}.{key} = 0 AND {group} = 'a'")
        db(f"DELETE FROM {stream} USING (SELECT 1 AS z) AS o WHERE z = {key}")
    assert counts(db) == {"a": 3}


def test_streams_of_one_name_in_other_schemas_and_databases(db, mode):
    db(f"ATTACH '{db.folder / 'other.db'}' AS other")
    places = ["main", "other"]
    if db.is_duck:
        db("CREATE SCHEMA side; CREATE SCHEMA other.deep")
        places += ["side", "other.deep"]
    for place in places:
        db(f"CREATE STREAM {place}.s (k INTEGER, g TEXT)")
        select = f"SELECT g, robust_card_sketch(k) AS n FROM {place}.s GROUP BY g"
        db(f"CREATE MATERIALIZED VIEW {place}.v AS {select}")
    for number, place in enumerate(places):
        with mode(db):
            db(f"INSERT INTO {place}.s SELECT i, 'a' FROM {db.numbers(9)}")
            db(f"DELETE FROM {place}.s WHERE s.k <= {number}")
    for number, place in enumerate(places):
        assert counts(db, f"{place}.v") == {"a": 8 - number}


def test_a_stream_keeps_the_types_and_sequences_of_its_own_database(duck, mode):
    duck(f"ATTACH '{duck.folder / 'other.db'}' AS other; USE other")
    duck("CREATE TYPE label AS INTEGER; CREATE SEQUENCE ids")
    duck("CREATE STREAM s (k INTEGER DEFAULT nextval('ids'), g label)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    duck("USE data; CREATE TYPE label AS TEXT; CREATE SEQUENCE ids START 100")
    with mode(duck):
        duck("INSERT INTO other.s (g) VALUES ('1'), ('01')")
        duck("INSERT INTO other.s (g) SELECT '1' FROM range(2)")
        duck("DELETE FROM other.s WHERE k = 1 OR k = 3")
    assert counts(duck, "other.v") == {1: 2}
