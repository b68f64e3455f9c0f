"""DELETE by time on a stream with a watermark."""

import json
from datetime import UTC, date, datetime

import pytest
from streams.support import counts, sample, steps, undone
from streams.windows import Window

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._views import backlog, spill


def timed(db, kind="INTEGER", watermark="ts", options=""):
    """The stream s, and the view v of its distinct k in each g."""
    db(f"CREATE STREAM s (k INTEGER, g TEXT, ts {kind}, WATERMARK FOR ts AS {watermark})")
    sketch = f"robust_card_sketch(k, '{options}')" if options else "robust_card_sketch(k)"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketch} AS n FROM s GROUP BY g")


def fill(db, times):
    db.con.executemany("INSERT INTO s VALUES (?, 'a', ?)", list(enumerate(times)))


def left(db):
    return counts(db).get("a", 0)


def clock(db):
    return db.value("SELECT clock FROM robust_views WHERE name = 's'")


def described(db, group="a"):
    return json.loads(db.value("SELECT robust_describe(n) FROM v WHERE g = ?", [group]))


@pytest.mark.parametrize("seed", range(6))
def test_random_moves_give_the_exact_answer(db, seed):
    Window(db, seed).run(8)


def test_one_stream_feeds_windows_of_several_lengths(db):
    db("CREATE STREAM s (k INTEGER, day INTEGER, WATERMARK FOR day AS day)")
    lengths = {"daily": 1, "weekly": 7}
    for name in lengths:
        db(f"CREATE MATERIALIZED VIEW {name} AS SELECT robust_card_sketch(k) AS n FROM s")
    for day in range(9):
        db("INSERT INTO s VALUES (-1, $day), ($day, $day)", {"day": day})
        for name, length in lengths.items():
            db(f"DELETE FROM {name} WHERE day <= ?", [day - length])
            assert db.value(f"SELECT n_estimate FROM {name}_estimates") == 1 + min(day + 1, length)
    db("TRUNCATE daily")
    assert clock(db) == "8"


def test_a_late_row_counts_as_of_the_clock_in_the_group_of_its_own_time(db):
    db("CREATE STREAM s (k INTEGER, day INTEGER, WATERMARK FOR day AS day - 2)")
    select = "SELECT day AS g, robust_card_sketch(k) AS n FROM s WHERE k > 0 GROUP BY day"
    db(f"CREATE MATERIALIZED VIEW v AS {select}")
    db("INSERT INTO s VALUES (0, 10), (1, 8), (2, 1)")
    db("DELETE FROM s WHERE day < 10; INSERT INTO s VALUES (3, 8), (4, 9)")
    db("DELETE FROM s WHERE day < 10")
    assert (counts(db), clock(db)) == ({8: 1, 9: 1}, "10")
    db("DELETE FROM v WHERE day < 9")
    assert counts(db) == {9: 1}
    db("DELETE FROM s WHERE day BETWEEN 9 AND 9")
    assert counts(db) == {}


def test_a_row_without_a_usable_time_fails_the_statement(db, mode):
    timed(db, "TIMESTAMP", "ts - INTERVAL 1 HOUR")
    fill(db, ["2026-01-01 12:00:00"])
    late = r"ts is 2026-01-01 10:59:59, .* 2026-01-01 11:00:00 .* Filter .* one statement, .* CLOCK"
    bad = {"'2026-01-01 10:59:59'": late, "NULL": "s cannot take a row's ts. .* NULL"}
    bad |= {"'infinity'": "infinite"} if db.is_duck else {"'noon'": "ISO text", "5": "compare"}
    for time, reason in bad.items():
        rows = f"SELECT 7, 'a', '2026-01-02 00:00:00' UNION ALL SELECT 8, 'a', {time}"
        with pytest.raises(rs.InputError, match=reason), mode(db):
            db(f"INSERT INTO s {rows}")
    assert (left(db), clock(db)) == (1, "2026-01-01 12:00:00")


def test_the_clock_is_stored_lowered_and_cleared(db):
    db("CREATE STREAM s (k INTEGER, g TEXT, ts DATE, WATERMARK FOR ts AS ts)")
    assert clock(db) is None
    fill(db, ["2026-01-01"])
    db("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    fill(db, ["2026-01-02", "2999-01-01"])
    db.reopen()
    assert clock(db) == "2999-01-01"
    db("BEGIN; ALTER STREAM s SET CLOCK = '2026-01-01'; ROLLBACK")
    db("ALTER STREAM s SET CLOCK = ?", ["2026-01-03"])
    refused = {"'2026-01-04'": "Cannot raise", "NULL": "NULL", "ts": "ts", "5": "do not compare"}
    for time, reason in (refused | {"1) FROM (SELECT 1": "stray"}).items():
        with pytest.raises(rs.Error, match=reason):
            db(f"ALTER STREAM s SET CLOCK = {time}")
    db("INSERT INTO s VALUES (5, 'a', '2026-01-04'); DELETE FROM s WHERE ts < '2026-01-03'")
    assert left(db) == 2
    db("DELETE FROM s WHERE ts < '2026-01-04'")
    assert (left(db), clock(db)) == (1, "2026-01-04")
    db("TRUNCATE s; ALTER STREAM IF EXISTS nothing SET CLOCK = 1")
    assert clock(db) is None
    fill(db, ["2020-01-09"])
    db("CREATE OR REPLACE STREAM s (k INTEGER, g TEXT, ts DATE, WATERMARK FOR ts AS ts - 1)")
    for day in ("2020-01-02", "2020-01-01"):
        fill(db, [day])
    db("DROP STREAM s CASCADE")
    assert not db.private_tables()


@pytest.mark.parametrize(
    ("kind", "watermark", "newest", "last_taken", "refused"),
    [
        ("SMALLINT", "(ts - 2 * 3 - 1)", 10, 3, 2),
        ("REAL", "ts - 0.5", 0.25, -0.25, -0.2500001),
        ("DATE", "ts - INTERVAL 47 HOUR", "2026-01-03", "2026-01-02", "2026-01-01"),
        ("DATETIME", "datetime(ts, '-2 days')", "2026-01-03", "2026-01-01", "2025-12-31 23:59:59"),
    ],
)
def test_both_sides_of_the_watermark(db, kind, watermark, newest, last_taken, refused):
    timed(db, kind, watermark)
    fill(db, [newest])
    fill(db, [last_taken])
    with pytest.raises(rs.InputError, match="behind the watermark"):
        fill(db, [refused])


def test_clauses_that_are_refused(db):
    for clause, reason in {
        "WATERMARK FOR ts": "write WATERMARK FOR ts AS",
        "WATERMARK FOR nothing AS nothing": "must be a column",
        "WATERMARK FOR b AS b": "timestamp, date or number",
        "WATERMARK FOR ts AS n - 1": "subtract a constant",
        "WATERMARK FOR ts AS ts + INTERVAL 1 DAY": "subtract a constant",
        "WATERMARK FOR ts AS ts - 5": "must suit timestamps",
        "WATERMARK FOR ts AS ts - INTERVAL 1 MONTH": "months",
        "WATERMARK FOR n AS n - INTERVAL 1 DAY": "must suit integers.*AS n - 60",
        "WATERMARK FOR n AS n - n": "must suit",
        "WATERMARK FOR n AS n - -1": "negative",
        "WATERMARK FOR n AS n, WATERMARK FOR ts AS ts": "one WATERMARK",
    }.items():
        with pytest.raises(rs.StatementError, match=reason):
            db(f"CREATE STREAM s (n INTEGER, ts TIMESTAMP, b BLOB, {clause})")
    assert not db.private_tables()
    db("CREATE STREAM s (watermark INTEGER)")
    with pytest.raises(rs.StatementError, match="no WATERMARK"):
        db("ALTER STREAM s SET CLOCK = 1")


def test_other_uses_of_the_time_are_refused(db):
    timed(db)
    fill(db, range(5))
    others = ["ts > 2", "ts = 2", "ts BETWEEN 0 AND 2", "NOT ts < 2", "NOT ts >= 2", "ts < k"]
    others += ["ts + 1 < 3", "ts < ts + 1", "ts < 2 IS NULL", "k = 1 OR ts IN (SELECT 1)", "2 < ts"]
    for where in others:
        with pytest.raises(rs.StatementError, match=r"tokens died.* Write ts < c or ts <= c"):
            db(f"DELETE FROM s WHERE {where}")
    assert left(db) == 5
    assert db.value("SELECT deletable FROM robust_views WHERE name = 's'") == "k, g, ts < ..."


def test_a_stream_without_a_watermark_shows_the_clause_to_add(db):
    columns = "k INTEGER, g TEXT, ts TIMESTAMP"
    db(f"CREATE STREAM s ({columns})")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS n FROM s")
    for target in "sv":
        with pytest.raises(rs.StatementError, match="cannot name ts") as refusal:
            db(f"DELETE FROM {target} WHERE ts < '2026-01-01'")
    clause = str(refusal.value).partition("stream with ")[2].partition(" after")[0]
    with pytest.raises(rs.StatementError, match=r"in a table\.$"):
        db("DELETE FROM s WHERE g <> 'a'")
    db(f"CREATE STREAM e ({columns}, {clause}); DELETE FROM e WHERE ts < '2026-01-01'")
    assert db.raw("SELECT name, format FROM _rs_catalog ORDER BY 1") == [
        ("e", 3),
        ("s", 1),
        ("v", 1),
    ]


def test_forms_of_a_cutoff(db):
    timed(db)
    fill(db, range(20))
    db("CREATE TABLE o AS SELECT 6 AS c")
    for statement, values, expected in [
        ("DELETE FROM s WHERE ts < NULL OR ts <= ?", [None], 20),
        ("DELETE FROM s WHERE ts < 1.5", None, 18),
        ("DELETE FROM s AS x WHERE (x.ts) <= ?", [2.5], 17),
        ("DELETE FROM s WHERE '4' > \"TS\"", None, 16),
        ("WITH c AS (SELECT * FROM o) DELETE FROM s WHERE ts < (SELECT c - 1 FROM c)", None, 15),
        ("DELETE FROM s WHERE ts < 9 AND k IN (SELECT c FROM o) OR ts < 6", None, 13),
        ("DELETE FROM s WHERE ts < -1e300 OR ts < 1e300 AND k = 19", None, 12),
    ]:
        db(statement, values)
        assert left(db) == expected, statement


def test_dates_and_zones_round_as_the_engine_compares(duck):
    duck("SET TimeZone = 'America/New_York'")
    cutoffs = [
        "DATE '2026-01-02'",
        "TIMESTAMP '2026-01-02 00:00:00.000001'",
        "'2026-01-02 12:00:00'",
    ]
    cutoffs += ["TIMESTAMPTZ '2026-01-02 05:00:00+00'", "$aware", "$day", "now()", "'-infinity'"]
    values = {"aware": datetime(2026, 1, 2, 4, tzinfo=UTC), "day": date(2026, 1, 3)}
    duck("CREATE TABLE o AS SELECT DATE '2026-01-01' + to_hours(12 * range) AS ts FROM range(6)")
    kinds = {"DATE": cutoffs, "TIMESTAMP_S": cutoffs[1:4], "TIMESTAMP_NS": cutoffs[:3]}
    for kind, tried in (kinds | {"TIMESTAMPTZ": cutoffs[:5]}).items():
        timed(duck, kind)
        duck("INSERT INTO s SELECT row_number() OVER (), 'a', ts FROM o")
        for test in (f"{sign} {cutoff}" for sign in ("<", "<=") for cutoff in tried):
            given = {name: value for name, value in values.items() if f"${name}" in test}
            kept = duck.value(f"SELECT count(*) FROM o WHERE NOT ts::{kind} {test}", given)
            duck("BEGIN")
            duck(f"DELETE FROM s WHERE ts {test}", given)
            assert left(duck) == kept, (kind, test)
            duck("ROLLBACK")
        duck("DROP STREAM s CASCADE")


def test_a_cutoff_is_monotone_where_clocks_change(duck):
    """Read in New York, 02:30 on that day is later than 03:15."""
    timed(duck, "TIMESTAMP")
    duck("SET TimeZone = 'America/New_York'")
    fill(duck, ["2026-03-08 02:30:00", "2026-03-08 03:15:00", "2026-03-08 03:45:00"])
    duck("DELETE FROM s WHERE ts < TIMESTAMPTZ '2026-03-08 03:20:00-04'")
    assert sample(duck) == [2]


def test_sqlite_reads_text_as_times_and_keeps_it_from_numbers(lite):
    timed(lite, "TEXT")
    fill(lite, ["2026-01-01T09:00:00Z", "2026-01-01 12:00:00+02:00", "2026-01-01 11:00"])
    lite("DELETE FROM s WHERE ts <= '2026-01-01 10:00:00'")
    assert sample(lite) == [2]
    with pytest.raises(rs.InputError, match="do not compare"):
        lite("DELETE FROM s WHERE ts < unixepoch()")
    lite("DROP STREAM s CASCADE")
    timed(lite)
    fill(lite, [1, 9_000_000_000])
    with pytest.raises(rs.InputError, match=r"cannot use ts < datetime.* do not compare with text"):
        lite("DELETE FROM s WHERE ts < datetime('now')")
    lite("DELETE FROM s WHERE ts < strftime('%s', 'now')")
    assert sample(lite) == [1]


def test_an_error_on_a_key_spares_no_older_row(db):
    db("CREATE STREAM s (k INTEGER, ts INTEGER, WATERMARK FOR ts AS ts)")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, ts) AS n FROM s")
    db("INSERT INTO s VALUES (1, 1), (1, 10), (2, 1), (2, 100), (3, 2), (3, 1000)")
    failing = "(k || 'x')::INTEGER > 0" if db.is_duck else "json(k || '{') IS NULL"
    db(f"DELETE FROM s WHERE ts < 5 AND ({failing} OR k = 2) OR k = 1")
    assert db.value("SELECT n_estimate FROM v_estimates") == 1102


def test_a_day_in_and_a_day_out_keeps_the_file_steady(db):
    db("CREATE STREAM s (k INTEGER, day INTEGER, WATERMARK FOR day AS day)")
    select = "SELECT day, robust_card_sketch(k, 'capacity=1024') AS n FROM s"
    db(f"CREATE MATERIALIZED VIEW v AS {select} GROUP BY ROLLUP (day)")
    sizes = []
    for day in range(16):
        db(f"INSERT INTO s SELECT i + {day} * 900, {day} FROM {db.numbers(3000)}")
        db("DELETE FROM s WHERE day <= ?", [day - 3])
        assert db.value("SELECT count(*) FROM v") == 1 + min(day + 1, 3)
        db("CHECKPOINT" if db.is_duck else "PRAGMA wal_checkpoint")
        sizes.append(db.path.stat().st_size)
    assert max(sizes[8:]) <= 1.1 * max(sizes[:8])


@pytest.fixture
def secret(db):
    """Key i at time i, for each i below 4,000, in two groups that hold about 900 each."""
    timed(db, options="capacity=1024, seed=1")
    db(f"INSERT INTO s SELECT i, g, i FROM {db.numbers(4000)}, (SELECT 'a' AS g UNION SELECT 'b')")
    return db


def test_which_groups_step_and_go_follows_from_the_statement(secret):
    held = sample(secret)
    for where, stepping in {
        "ts < -5": "ab",
        "ts < NULL": "",
        "ts < 10 AND g = 'b'": "b",
        "ts < 1000 AND k % 2 = 0 AND g = 'a'": "a",
        "ts < 500 OR k = -1": "ab",
    }.items():
        expected = {group: step + (group in stepping) for group, step in steps(secret).items()}
        result = secret.con.execute(f"DELETE FROM s WHERE {where}")
        assert (result.rowcount, result.fetchall(), steps(secret)) == (-1, [], expected), where
    assert sample(secret) == [k for k in held if k >= 1000 or (k >= 500 and k % 2)]
    secret("DELETE FROM s WHERE ts < 3999 OR ts < 5000 AND k >= 0")
    assert (sample(secret), set(counts(secret))) == ([], {"a", "b"})
    secret("DELETE FROM s WHERE ts < 4000 AND (g = 'a' OR k = 1)")
    assert set(counts(secret)) == {"b"}


def stored(db):
    return blob.decode(db.value("SELECT n FROM v WHERE g = 'a'"))


def with_successor(db, keys):
    db("DELETE FROM s WHERE ts < 3000 OR g = 'b'")
    db(f"INSERT INTO s SELECT i, 'a', 5000 FROM {db.numbers(9000 + keys, 9000)}")
    assert len(stored(db).successor.keys) == keys


def test_a_successor_loses_erased_keys_and_then_takes_over(secret):
    with_successor(secret, 300)
    secret("DELETE FROM s WHERE k >= 9200 OR k >= 9100 AND ts <= 5000")
    assert max(stored(secret).all_keys.to_pylist()) == 9099
    before = described(secret)
    secret("DELETE FROM s WHERE ts < 4000")
    assert (before["exact"], described(secret)["exact"], left(secret)) == (False, True, 100)


def test_a_trap_does_not_tell_what_either_sample_holds(secret):
    with_successor(secret, 300)
    main = set(sample(secret))
    keys = [min(main), min(set(range(9000, 9300)) - main), -1]
    trap = "(k || 'x')::INTEGER > 0" if secret.is_duck else "json(k || '{') IS NULL"
    shown = []
    for key in keys:
        with undone(secret):
            test = f"CASE WHEN k = {key} THEN {trap} END"
            result = secret.con.execute(f"DELETE FROM s WHERE ts < 6000 AND {test}")
            shown.append((result.rowcount, result.fetchall(), described(secret)))
    assert shown[0] == shown[1] == shown[2]


def test_the_change_counter_of_sqlite_shows_neither_sample(lite):
    timed(lite, options="capacity=1024, seed=1")
    lite(f"INSERT INTO s SELECT i, 'a', i FROM {lite.numbers(4000)}")
    extras = set()
    for keys in (1, 300):
        with undone(lite):
            with_successor(lite, keys)
            for cutoff in (0, 3500):
                for keyed in (0, 1):
                    uploaded, before = keyed * int(stored(lite).level), lite.con.total_changes
                    lite(f"DELETE FROM s WHERE ts < {cutoff}{' AND k % 2 = 0' * keyed}")
                    extra = lite.con.total_changes - before - 2 * uploaded
                    extras.add((keyed, extra, lite.value("SELECT changes()")))
    assert len(extras) == 2


@pytest.fixture
def cramped(db, monkeypatch):
    """Rows arrive 100 at a time, and a few hundred fill the memory."""
    for name, size in {"_MOST_TIMED_BYTES": 9000, "_RUN_BYTES": 4000, "_MOST_BYTES": 9000}.items():
        monkeypatch.setattr(backlog, name, size)
    monkeypatch.setattr(spill, "_BLOCK_BYTES", 1000)
    chunks = type(db.con._router.engine.session).chunks

    def in_small_chunks(*arguments):
        for chunk in chunks(*arguments):
            yield from ([c[at : at + 100] for c in chunk] for at in range(0, len(chunk[0]), 100))

    monkeypatch.setattr(type(db.con._router.engine.session), "chunks", in_small_chunks)


@pytest.mark.parametrize("kind", ["INTEGER", "DOUBLE"])
def test_a_statement_too_large_to_hold_is_sorted_on_disk(db, kind, cramped):
    db(f"CREATE TABLE t (k TEXT, g INTEGER, ts {kind})")
    db("CREATE STREAM s (LIKE t, WATERMARK FOR ts AS ts)")
    sketches = "robust_card_sketch(k) AS a, robust_sum_sketch(k, g) AS b"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT {sketches} FROM s")
    db(f"CREATE MATERIALIZED VIEW w AS SELECT g, {sketches} FROM s GROUP BY ROLLUP (g)")
    time = "CASE WHEN i % 3 = 0 THEN 0 ELSE i * 7919 % 401 - 200 END"
    db(f"INSERT INTO t SELECT 'k' || i % 997, i % 5, {time} FROM {db.numbers(3000)}")
    db("INSERT INTO s SELECT * FROM t")
    for cutoff in (-200, -100, 0, 1, 150):
        db(f"DELETE FROM s WHERE ts < {cutoff}; DELETE FROM t WHERE ts < {cutoff}")
        exact = db("SELECT count(DISTINCT k), sum(g) FROM t")[0]
        assert db("SELECT a_estimate, b_estimate FROM v_estimates") == [exact]
        assert db("SELECT a_estimate, b_estimate FROM w_estimates WHERE g IS NULL") == [exact]


@pytest.mark.parametrize("db", ["duckdb"], indirect=True)
def test_a_sample_of_rows_in_any_order_follows_the_window(db, cramped):
    """The number of tokens is Poisson. False alarms: 12 checks at 5 deviations, below 1e-5."""
    options, exact = "'capacity=1024, seed=3'", ["1", "v", "sqrt(v)", "least(v, 3)"]
    sketches = [f"robust_card_sketch(k, {options})", f"robust_sum_sketch(k, w, {options})"]
    sketches += [f"robust_concave_sketch(k, w, '{f}', {options})" for f in ("sqrt", "cap(3)")]
    rows = "hash(i) % 2500 AS k, 1 + i % 2 AS w, (hash(i, 1) % 1000)::INTEGER AS ts"
    db(f"CREATE TABLE t AS SELECT {rows} FROM {db.numbers(10_000)}")
    db("CREATE STREAM s (LIKE t, WATERMARK FOR ts AS ts)")
    items = ", ".join(f"{sketch} AS s{i}" for i, sketch in enumerate(sketches))
    db(f"CREATE MATERIALIZED VIEW v AS SELECT {items} FROM s; INSERT INTO s FROM t")
    for where in ("ts < 300", "ts < 700 AND k % 2 = 0", "ts < 750"):
        db(f"DELETE FROM s WHERE {where}; DELETE FROM t WHERE {where}")
        for stored, f in zip(db("FROM v")[0], exact, strict=True):
            sampler = blob.decode(stored)
            truth = db.value(f"SELECT sum({f}) FROM (SELECT sum(w) AS v FROM t GROUP BY k)")
            mean = sampler.rate * truth
            assert not sampler.exact
            assert abs(len(sampler.keys) - mean) < 5 * mean**0.5, (where, f)
