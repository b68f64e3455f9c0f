"""Keys count as Spark's count(DISTINCT) counts them, and are the keys that DuckDB sees."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pytest
from pyspark.sql import functions as sf

import resettable_sql as rs
from resettable_sql import spark as rss

# Spark's values, of which the first is also written for DuckDB.
KEYS = {
    "integer": (["-1Y", "-1", "9223372036854775807L", "9223372036854775806L"], "-1"),
    "text": (["'é'", "'e\u0301'", "''", "'a'", "'a '", "'A'", "'é'"], "'é'"),
    "binary": (["X'FF00'", "X'FF'", "X''", "X'FF00'"], r"'\xFF\x00'::BLOB"),
    "decimal": (["1.50BD", "1.5BD", "12345678901234567890.01BD"], "1.5"),
    "double": (
        ["double('-0.0')", "0D", "double('NaN')", "double('inf') - double('inf')", "0.1D"],
        "0::DOUBLE",
    ),
    "date": (["DATE '1500-03-01'", "DATE '2026-01-01'"], "DATE '1500-03-01'"),
    "timestamp": (
        ["TIMESTAMP '2026-01-01 05:30:00.000001'", "TIMESTAMP '2026-01-01 00:00:00Z'"],
        "TIMESTAMPTZ '2026-01-01 00:00:00.000001+00'",
    ),
    "struct": (
        [
            f"named_struct('a.b', {a}, 'c', named_struct('d', {d}, 't', {t}, 'on', true))"
            for a, d, t in [
                ("string(NULL)", "float('-0.0')", "TIMESTAMP_NTZ '2026-01-01 01:00:00'"),
                ("NULL", "0F", "TIMESTAMP_NTZ '2026-01-01 01:00:00'"),
                ("'x'", "float('NaN')", "NULL"),
                ("'x'", "-float('NaN')", "NULL"),
                ("NULL", "NULL", "NULL"),
            ]
        ],
        "{'a.b': NULL::TEXT, 'c': {'d': 0::FLOAT, 't': TIMESTAMP '2026-01-01 01:00', 'on': true}}",
    ),
}


def column_of(spark, values):
    return spark.sql(f"SELECT explode(array({', '.join(values)}, NULL)) AS k")


@pytest.mark.parametrize("kind", KEYS)
def test_keys_are_those_of_spark_and_of_duckdb(spark, kind):
    values, first_in_duckdb = KEYS[kind]
    frame = column_of(spark, values)
    exact = frame.agg(sf.count_distinct("k")).first()[0]
    sketch = rs.Sketch()
    rss.add(sketch, frame, "k")
    assert sketch.estimate() == exact

    con = rs.connect()
    added, removed = con.execute(
        f"SELECT robust_estimate(robust_add($1, [{first_in_duckdb}])),"
        f" robust_estimate(robust_reset($1, [{first_in_duckdb}]))",
        [sketch.to_bytes()],
    ).fetchone()
    con.close()
    assert (added, removed) == (exact, exact - 1)

    rss.reset(sketch, column_of(spark, values[:1]), "k")
    assert sketch.estimate() == exact - 1


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("collate('a', 'UTF8_LCASE')", "UTF8_LCASE.*equates different strings"),
        ("named_struct('x', collate('a', 'UTF8_BINARY_RTRIM'))", "equates different strings"),
        ("array(1)", "array<int>.*to_json"),
        ("map(1, 1)", "map<int,int>"),
        ("INTERVAL 1 DAY", "interval day"),
        ("parse_json('1')", "variant"),
        ("NULL", "void"),
        ("struct(id, id)", "repeats a field's name"),
        ("named_struct('x', cast(X'FF' AS STRING))", "not valid UTF-8"),
        pytest.param(f"X'{rs.Sketch().to_bytes().hex()}'", "sketch as a key", id="sketch"),
    ],
)
def test_unusable_keys_are_refused(spark, key, message):
    with pytest.raises(rs.InputError, match=message):
        rss.add(rs.Sketch(), spark.range(0, 1, 1, 1), sf.expr(key))


def test_one_key_that_does_not_fit_is_refused_though_it_is_hardly_ever_drawn(spark):
    sketch = rs.Sketch(capacity=1024, seed=1)
    sketch.add(range(1_000_000))
    before = sketch.to_bytes()
    frame = spark.range(0, 10, 1, 2).selectExpr("if(id = 9, 0.5D, id) AS k")
    for update in (rss.add, rss.reset):
        with pytest.raises(rs.InputError, match=r"int64.*double"):
            update(sketch, frame, "k")
    assert sketch.to_bytes() == before


def test_partitions_may_widen_different_members(spark):
    sketch = rs.Sketch()
    sketch.add([(1, 1), (2, 2)])
    frame = spark.range(0, 4, 1, 2).selectExpr(
        "struct(array(1, 1.5, 1, 1)[id] AS a, array(1, 1, 1.5, 1)[id] AS b) AS k"
    )
    rss.add(sketch, frame, "k")
    assert sketch.estimate() == 4
    sketch.reset([(Decimal("1.5"), 1), (Decimal(2), 2)])
    assert rs.Sketch.from_bytes(sketch.to_bytes()).estimate() == 2


def test_struct_keys_are_sampled(spark):
    """False alarms: at most 1e-6, by the sketch's own bound."""
    key = sf.expr("struct(date_from_unix_date(int(id % 100)) AS day, string(id DIV 100) AS name)")
    sketch = rs.Sketch(capacity=4096, noise="none", seed=2)
    rss.add(sketch, spark.range(0, 20_000, 1, 2), key)
    lower, upper = sketch.bounds(1e-6)
    assert 0 < lower < 20_000 < upper
    days = [dt.date(1970, 1, 1) + dt.timedelta(i % 100) for i in range(20_000)]
    sketch.reset(pa.table({"day": days, "name": [str(i // 100) for i in range(20_000)]}))
    assert sketch.estimate() == 0


def test_a_string_is_one_whole_column_name(spark):
    frame = spark.range(0, 6, 1, 1).selectExpr(
        "id % 2 AS `a.b`", "named_struct('b', id) AS a", "id AS `w``) --`", "1 AS weight"
    )
    sketch = rs.Sketch("cap(7)")
    rss.add(sketch, frame, "a.b", "w`) --")
    assert sketch.estimate() == (0 + 2 + 4) + min(1 + 3 + 5, 7)


def test_a_member_that_was_always_null_takes_its_type_from_spark(spark):
    sketch = rs.Sketch()
    sketch.add([(1, None)])
    rss.add(sketch, spark.range(0, 2, 1, 1), sf.expr("struct(id, if(id = 0, struct('x'), NULL))"))
    assert sketch.estimate() == 2
