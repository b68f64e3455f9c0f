"""Views as people type them, and the ones that are refused."""

import random
from contextlib import closing

import pytest
from support import ENGINE_ERRORS

import resettable_sql as rs

TABLE = "CREATE TABLE t (a INTEGER, b TEXT, c INTEGER, d TEXT)"
ROWS = (
    "INSERT INTO t VALUES (1, 'x', 1, '2020-01-01'), (2, 'X', 1, NULL), (2, NULL, 2, '2021-05-05')"
)
MORE = (
    "INSERT INTO t VALUES (3, 'y', 2, '2020-02-02'), (NULL, NULL, NULL, NULL); DELETE "
    "FROM t WHERE a = 1"
)

# Each is also run with count(DISTINCT ...) in place of the sketch, for the exact answer.
ANYWHERE = [
    "select {n}(A) As N from T",
    "SELECT x.c, {n}(x.a) n FROM t x WHERE x.a > 0 GROUP BY x.c",
    "SELECT main.t.c, {n}(t.a) FROM main.t GROUP BY 1",
    "SELECT c % 2 AS odd, {n}(a + c) FROM t GROUP BY odd",
    "SELECT c % 2 odd, b IS NULL, {n}(a) FROM t GROUP BY C%2, 2",
    "SELECT {n}(a), upper(b) AS shout, 7 AS seven FROM t GROUP BY b, c, b",
    "SELECT CASE WHEN c = 1 THEN 'one' END, {n}(lower(b)) FROM t GROUP BY 1",
    "SELECT {n}(a) * 10 + {n}(b) AS both_counts FROM t",
    "SELECT {n}(CASE WHEN c = 2 THEN a END) FROM t WHERE b IS DISTINCT FROM 'x' OR c = 2",
    'SELECT /* ; */ "c" AS "from", {n}("a") -- comment\n FROM "t" AS "group" GROUP BY "group"."c"',
    "SELECT b AS c, {n}(a) FROM t GROUP BY c, b",
]
DUCKDB = [
    "SELECT c, b, {n}(a) FROM t GROUP BY ALL",
    "FROM t SELECT year: year(d::DATE), n: {n}((a, b)) GROUP BY ALL",
    "(SELECT {n}(row(a, (b, c))) FROM t GROUP BY (b, c))",
    "SELECT {n}({{'a': a, 'b': b}}) FROM t WHERE [x + 1 FOR x IN [a]][1] > 1",
    "SELECT {n}(b.lower()), d::DATE + INTERVAL 1 day FROM t GROUP BY 2",
    "SELECT {n}(list_transform([a], lambda x: x * t.c)[1]) FROM t WHERE b <> $$it's$$",
]


def check(db, query):
    db(f"{TABLE}; {ROWS}")
    marked = query.format(n="<n>")
    pieces = marked.split("<n>(")
    sketched = counted = pieces[0]
    for piece in pieces[1:]:
        depth, end = 1, 0
        while depth:
            depth, end = depth + {"(": 1, ")": -1}.get(piece[end], 0), end + 1
        sketched += f"robust_card_estimate(robust_card_sketch({piece[:end]}){piece[end:]}"
        counted += f"count(DISTINCT {piece}"
    db(f"/* leading */ create\nMaterialized  view v as {sketched} ;")

    def floats(rows):
        return sorted(repr([float(x) if type(x) is int else x for x in row]) for row in rows)

    assert floats(db("SELECT * FROM v")) == floats(db(counted))
    db.raw(MORE.split(";")[0])
    assert floats(db.raw("SELECT * FROM v")) == floats(db(counted))
    db(MORE)
    assert db.logged() == 0
    assert floats(db("SELECT * FROM v")) == floats(db(counted))


@pytest.mark.parametrize("query", ANYWHERE)
def test_forms_on_both_engines(db, query):
    check(db, query)


@pytest.mark.parametrize("query", DUCKDB)
def test_duckdb_forms(duck, query):
    check(duck, query)


def test_tuple_keys_count_null_members(db):
    db(
        f"{TABLE}; CREATE MATERIALIZED VIEW v AS SELECT c, robust_card_sketch((a, b)) s FROM t "
        "GROUP BY ALL"
    )
    exact = "SELECT c, count(*) FROM (SELECT DISTINCT a, b, c FROM t) GROUP BY c"
    for change in (
        ROWS,
        ROWS,
        MORE,
        "DELETE FROM t WHERE rowid = (SELECT min(rowid) FROM t WHERE b IS NULL)",
    ):
        db(change)
        assert dict(db("SELECT c, s_estimate FROM v_estimates")) == dict(db(exact))


@pytest.mark.parametrize("name", ['we"ird', "it's", "a.b", "größe", "select", "`;--", "%", "訪問"])
def test_any_name_works(db, name):
    table, column, view = ('"' + f"{name}{end}".replace('"', '""') + '"' for end in ("", "", "+"))
    db(f"CREATE TABLE {table} ({column} INTEGER, g TEXT)")
    db(
        f"CREATE MATERIALIZED VIEW {view} AS SELECT robust_sum_sketch({column}, {table}.{column}) "
        f"AS {column} FROM {table} WHERE g <> 'it''s; \"'"
    )
    db(f"INSERT INTO {table} VALUES (2, ''), (3, ''); DELETE FROM {table} WHERE {column} = 2")
    assert db.logged() == 0
    assert db.value(f"SELECT robust_estimate({column}) FROM {view}") == 3
    with pytest.raises(rs.InputError, match="weight"):
        db(f"INSERT INTO {table} VALUES (-2, '')")
    db(f"DROP MATERIALIZED VIEW {view}")
    assert db.private_tables() == []


def test_estimates_names_its_columns_after_the_select_list(db):
    db(
        f"{TABLE}; CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(a) AS s, b FROM t "
        "GROUP BY b"
    )
    names = [column[0] for column in db.con.execute("SELECT * FROM v_estimates").description]
    assert names == ["b", "s_estimate", "s_lower", "s_upper", "pending"]


def refused(db, query, part):
    with pytest.raises(rs.Error, match=part):
        db(f"CREATE MATERIALIZED VIEW v AS {query.format(s='robust_card_sketch')}")
    assert db.private_tables() == []


def test_what_cannot_be_maintained_is_named(db):
    db(f"{TABLE}; CREATE VIEW plain AS SELECT * FROM t; CREATE TEMP TABLE scratch (a INTEGER)")
    db.con.raw.create_function(
        *(("mine", lambda x: x, ["INTEGER"], "INTEGER") if db.is_duck else ("mine", 1, abs))
    )
    cases = {
        "SELECT {s}(t.a) FROM t JOIN t u ON t.a = u.a": "a join",
        "SELECT {s}(t.a) FROM t, t u": "a join",
        "SELECT {s}(a) FROM (SELECT * FROM t)": "one table",
        "SELECT {s}(a) FROM plain": "it is a view",
        "SELECT {s}(a) FROM scratch": "temporary",
        "SELECT {s}(a) FROM missing": "no such table",
        "SELECT {s}(a) FROM t WHERE random() > 0": r"filter random\(\) > 0",
        "SELECT {s}(a) FROM t WHERE d > current_date || ''": "current_date",
        "SELECT {s}(mine(a)) FROM t": r"mine\(\)",
        "SELECT {s}(a) FROM t WHERE a IN (SELECT c FROM t)": "subquery",
        "SELECT {s}(rowid) FROM t": "row ids",
        "SELECT {s}(t) FROM t": "key t",
        "SELECT {s}(max(a)) FROM t": r"key max\(a\)",
        "SELECT {s}(DISTINCT a) FROM t": "DISTINCT",
        "SELECT {s}(a) FILTER (WHERE random() > 0) FROM t": r"FILTER random\(\)",
        "SELECT {s}(a) FILTER () FROM t": "FILTER",
        "SELECT {s}(a) OVER () FROM t": "OVER",
        "SELECT {s}(a), count(*) FROM t": r"count\(\*\)",
        "SELECT {s}(a), b FROM t": "GROUP BY",
        "SELECT {s}(a), * FROM t": "name each column",
        "SELECT {s}(a), {s}(b) FROM t": "name each with AS",
        "SELECT {s}(a) FROM t GROUP BY 1": "GROUP BY 1",
        "SELECT {s}(a) FROM t GROUP BY 0": "GROUP BY 0",
        "SELECT {s}(a), grouping(c) FROM t GROUP BY ROLLUP (b)": r"grouping\(c\)",
        "SELECT {s}(a) FROM t GROUP BY b HAVING b > ''": "HAVING",
        "SELECT {s}(a) FROM t ORDER BY 1": "ORDER BY",
        "SELECT {s}(a) FROM t LIMIT 1": "LIMIT",
        "SELECT {s}(a) FROM t UNION SELECT {s}(a) FROM t": "UNION",
        "WITH t AS (SELECT 1 a) SELECT {s}(a) FROM t": "WITH",
        "SELECT DISTINCT {s}(a) FROM t": "DISTINCT",
        "SELECT max(a) FROM t": "without a sketch",
        "SELECT {s}(a, b) FROM t": "constant",
        "SELECT {s}(a, 'size=1') FROM t": "Unknown option",
        "SELECT {s}() FROM t": r"\(key \[, options\]\)",
        "SELECT {s}(a) FROM t WHERE c = ?": "parameter",
        'SELECT {s}("typo") FROM t': "typo",
    }
    for query, part in cases.items():
        refused(db, query, part)


def test_duckdb_session_dependence_is_refused_and_named_zones_are_not(duck):
    duck(
        "CREATE TABLE t (a INTEGER, ts TIMESTAMPTZ, naive TIMESTAMP, text TEXT, day AS (ts::DATE))"
    )
    duck("CREATE MACRO twice(x) AS x * 2; SET VARIABLE least = 1")
    for key in ("ts::DATE", "year(ts)", "ts::TEXT", "date_trunc('day', ts)", "ts + INTERVAL 1 DAY",
                "naive::TIMESTAMPTZ", "text::TIMESTAMPTZ", "day", "ts > '2020-01-01'", "ts > naive",
                "ts > DATE '2020-01-01'", "text || ts", "concat(text, ts)"):  # fmt: skip
        refused(duck, f"SELECT {{s}}({key}) FROM t", "time zone")
    for key in (
        "now()",
        "age(naive)",
        "getvariable('least')",
        "twice(a)",
        "uuid()",
        "current_user",
    ):
        refused(duck, f"SELECT {{s}}({key}) FROM t", "key " + key.split("(")[0])
    duck("CREATE TABLE u (user TEXT, born DATE, age AS (current_date() - born), old AS (age > 9))")
    for key in ("age", "old", "born - current_date()", "born > ago(INTERVAL 1 DAY)", "today()"):
        refused(duck, f"SELECT {{s}}({key}) FROM u", "with time|time zone")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch((user, born)) FROM u")
    duck("DROP MATERIALIZED VIEW v")
    refused(duck, "SELECT robust_sum_sketch(a, text) FROM t", "Cast it to a number")
    for key in ("ts", "(ts AT TIME ZONE 'Asia/Tokyo')::DATE", "epoch(ts)", "year(naive)", "a + 1",
                "ts >= '2020-01-01 00:00:00+00'", "ts > TIMESTAMPTZ '2020-01-01 00:00:00+00'",
                "coalesce(ts, naive AT TIME ZONE 'UTC')", "ts IS NULL", "strftime(naive, '%Y')",
                "a::DECIMAL(9, 2)", "text LIKE 'a%' AND a IN (1, 2)", "nullif(a, 0)"):  # fmt: skip
        duck(f"CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch({key}) FROM t")


def test_duckdb_clock_reads_are_refused(duck):
    duck(
        "CREATE TABLE t (a INTEGER, ts TIMESTAMP, utc AS (now() AT TIME ZONE 'UTC'), "
        "old AS (utc > ts)); CREATE MACRO floor(x) AS x + epoch(now())"
    )
    listed = duck(
        "SELECT DISTINCT function_name || '()' FROM duckdb_functions() WHERE internal AND "
        "stability <> 'CONSISTENT' AND parameters = [] AND return_type ~ 'TIME.*|DATE'"
    )
    assert len(listed) >= 8
    clocks = [*(call for (call,) in listed), "current_timestamp", "localtime", "localtimestamp"]
    # The binder computes a format at once, so the plan does not show these.
    keys = [f"strftime(ts, hash({clock})::TEXT)" for clock in clocks]
    keys += ["now() AT TIME ZONE 'UTC'", "current_timestamp AT TIME ZONE 'UTC'", "old"]
    keys += ["ago(INTERVAL 1 DAY) AT TIME ZONE 'UTC'", "age(TIMESTAMP '2020-01-01')::TEXT"]
    keys += ["strftime(ts, age(TIMESTAMP '2020-01-01')::TEXT)", "epoch(age(ts))", "floor(a)"]
    keys += ["list_transform([a], lambda e: now() AT TIME ZONE 'UTC')[1]", "a.floor()"]
    for key in keys:
        refused(duck, f"SELECT {{s}}({key}) FROM t", "changes with time|not built")


@pytest.mark.parametrize("source", ["TABLE", "STREAM"])
def test_a_row_cannot_make_sqlite_read_the_clock(lite, source):
    lite(f"CREATE {source} t (a INTEGER, d, shift TEXT)")
    lite(
        "CREATE MATERIALIZED VIEW v AS SELECT date(datetime(d, shift)) AS day, "
        "robust_card_sketch(a) AS s FROM t WHERE a > 0 GROUP BY 1"
    )
    times = ["'NOW'", "CAST('now' AS BLOB)", "'now' || char(0)", "'subsec'"]
    for row in [*(f"{time}, '+1 day'" for time in times), "2458849, 'localtime'", "0, 'UTC'"]:
        with pytest.raises(rs.InputError, match="depend on the clock"):
            lite(f"INSERT INTO t VALUES (1, '2021-01-01', '+1 day'), (1, {row})")
    lite(
        "INSERT INTO t VALUES (1, '2020-01-01', '+1 day'), (2, 2458849.5, '+1 day'), (0, 'now', '')"
    )
    assert lite("SELECT day, s_estimate FROM v_estimates") == [("2020-01-02", 2)]


def test_stored_rows_and_other_clients_cannot_either(lite):
    lite(f"{TABLE}; INSERT INTO t (d) VALUES ('now')")
    for query in ("SELECT {s}(a) FROM t WHERE date(d) > '2020'", "SELECT {s}(date(d)) FROM t"):
        refused(lite, query, "depend on the clock")
    lite("DELETE FROM t; CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(date(d)) s FROM t")
    with closing(lite.foreign()) as other:
        other.execute("PRAGMA trusted_schema = OFF")
        other.execute("INSERT INTO t (d) VALUES ('2020-01-01')")
        with pytest.raises(ENGINE_ERRORS, match="depend on the clock"):
            other.execute("UPDATE t SET d = 'now'")
    lite("REFRESH MATERIALIZED VIEW v; ALTER TABLE t ADD COLUMN e")
    assert lite.value("SELECT s_estimate FROM v_estimates") == 1


def test_sqlite_clock_reads_are_refused(lite):
    lite(f"{TABLE}; CREATE TABLE other (a)")
    for key in ("date('now')", "date()", "strftime('%Y')", "datetime(d, 'LOCALTIME')",
                "unixepoch('subsec')", "time('SubSecond')", "date('n' || 'ow')", "date(x'6e6f77')",
                "date(*)", "date(ALL)", "date(coalesce(d, 'now'))",
                "date(d, 'U' || 'TC')"):  # fmt: skip
        refused(lite, f"SELECT {{s}}({key}) FROM t", "clock")
    refused(lite, "SELECT {s}(a) FROM t WHERE a IN other", "another table")
    lite("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(strftime('%Y', d)) FROM t")


def test_mangled_statements_get_an_error_and_leave_nothing_half_made(db):
    db(f"{TABLE}; {ROWS}")
    sources = [
        "CREATE OR REPLACE MATERIALIZED VIEW v AS "
        "SELECT x . c AS g , robust_sum_sketch ( ( a , b ) "
        ", c , 'seed=1' ) s FROM t AS x WHERE a > 0 GROUP BY 1",
        "DROP MATERIALIZED VIEW IF EXISTS main . v CASCADE",
        "REFRESH MATERIALIZED VIEW v",
        "CREATE STREAM IF NOT EXISTS e ( k INTEGER , g TEXT )",
        "ALTER TABLE t RENAME COLUMN a TO a",
        "WITH q AS ( SELECT 1 ) INSERT OR REPLACE INTO t ( a ) SELECT * FROM q",
    ]
    noise = [
        *"(),.;'\"`[]*?:",
        "",
        "\0",
        "$$",
        "/*",
        "--",
        "AS",
        "FROM",
        "BY",
        "ALL",
        "9" * 30,
        "(" * 2000,
    ]
    choose, outcomes = random.Random(5), set()
    for _ in range(400):
        words = choose.choice(sources).split()
        for _ in range(choose.randint(1, 2)):
            words[choose.randrange(len(words))] = choose.choice(noise + words)
        try:
            db(" ".join(words[: choose.choice([len(words)] * 3 + [choose.randrange(len(words))])]))
            outcomes.add("ran")
        except (rs.Error, *ENGINE_ERRORS):
            outcomes.add("refused")
    assert outcomes == {"ran", "refused"}
    entries = db("SELECT DISTINCT name, kind FROM robust_views")
    assert len(db.private_tables("_state")) == sum(kind == "view" for _, kind in entries)
