"""DELETE on one view and under totals, and what says that a view limits erasure."""

import warnings

import pytest

import resettable_sql as rs

COLUMNS = "k INTEGER, country TEXT, day INTEGER, paid BOOLEAN"
ROWS = """INSERT INTO @@ VALUES (1, 'DE', 1, true), (1, 'FR', 2, false), (2, 'DE', 2, false),
    (3, 'US', 3, true), (4, NULL, 3, true), (5, 'XX', 11, false)"""
KPI = """SELECT region, day, grouping(region) AS is_total, robust_card_sketch(k) AS users,
    robust_card_sketch(k) FILTER (WHERE paid) AS payers
    FROM @@ LEFT JOIN regions USING (country) GROUP BY {}"""


@pytest.fixture
def db(db):
    db(f"CREATE TABLE t ({COLUMNS}); CREATE STREAM s (LIKE t)")
    db("CREATE TABLE regions (country TEXT, region TEXT)")
    db("INSERT INTO regions VALUES ('DE', 'EU'), ('FR', 'EU'), ('US', 'NA')")
    return db


def twins(db, query):
    """The view v on the stream, and the view w on a table with the same rows."""
    for view, source in ("vs", "wt"):
        db(f"CREATE MATERIALIZED VIEW {view} AS {query.replace('@@', source)}")
        db(ROWS.replace("@@", source))


def figures(db, view):
    return sorted((row[:-1] for row in db(f"SELECT * FROM {view}_estimates")), key=repr)


def deletable(db):
    return dict(db("SELECT name, deletable FROM robust_views"))


def test_an_erased_key_leaves_the_totals(db):
    twins(db, KPI.format("ROLLUP (region, day)"))
    for where in ("k = 1", "k > 3", "k > 0"):
        db(f"DELETE FROM s WHERE {where}; DELETE FROM t WHERE {where}")
        assert figures(db, "v") == figures(db, "w")
    assert db("SELECT is_total, users_estimate FROM v_estimates") == [(1, 0)]


@pytest.mark.parametrize("statement", ["TRUNCATE s", "DELETE FROM v", "DELETE FROM s WHERE 1 = 1"])
def test_a_grand_total_is_emptied_and_stays(db, statement):
    twins(db, KPI.format("CUBE (region, day)"))
    db(f"{statement}; DELETE FROM t")
    assert len(figures(db, "v")) == 1
    assert figures(db, "v") == figures(db, "w")
    db(f"{ROWS.replace('@@', 's')}; {ROWS.replace('@@', 't')}")
    assert figures(db, "v") == figures(db, "w")


def test_a_total_that_cannot_answer_refuses_the_whole(db):
    twins(db, KPI.format("GROUPING SETS ((region, day), (day))"))
    refusal = r"cannot name region, .* v .* sketch users for its total by day\. .*\(day, k\)"
    with pytest.raises(rs.StatementError, match=refusal):
        db("DELETE FROM v WHERE region = 'EU' OR day = 3")
    assert figures(db, "v") == figures(db, "w")
    db("DELETE FROM s WHERE day = 2 AND k = 1 OR day = 3")
    db("DELETE FROM t WHERE day = 2 AND k = 1 OR day = 3")
    assert figures(db, "v") == figures(db, "w")
    db(f"CREATE MATERIALIZED VIEW u AS {KPI.replace('@@', 's').format('ROLLUP (day, region)')}")
    with pytest.raises(rs.StatementError, match=r"cannot name day, .* u .* its grand total"):
        db("DELETE FROM s WHERE day = 1")


def test_a_total_answers_from_its_key_what_a_group_answers_from_itself(db):
    twins(db, "SELECT k % 2 AS odd, robust_card_sketch(k) AS n FROM @@ GROUP BY ROLLUP (k % 2)")
    db("DELETE FROM s WHERE k % 2 = 0; DELETE FROM t WHERE k % 2 = 0")
    assert figures(db, "v") == figures(db, "w") == [(1, 3, 3, 3), (None, 3, 3, 3)]


VIEW = """SELECT upper(region) AS country, day / 10 > 0.5 AS late,
    coalesce(region, '?') || '!' AS shout, robust_card_sketch(k) AS n
    FROM @@ LEFT JOIN regions USING (country) GROUP BY region, day / 10 > 0.5"""


@pytest.mark.parametrize(
    ("on_view", "on_table"),
    [
        ("country = 'EU'", "country IN ('DE', 'FR')"),
        ("v.shout = '?!' AND NOT late", "k = 4"),
        ("region = 'NA' OR day / 10 > 0.5", "k IN (3, 5)"),
        ("k = 1", "k = 1"),
        ("EXISTS (SELECT 1 FROM regions WHERE region = v.country AND country = 'US')", "k = 3"),
    ],
)
def test_a_view_alone_by_its_own_columns_or_its_key(db, on_view, on_table):
    twins(db, VIEW)
    db("CREATE MATERIALIZED VIEW other AS SELECT robust_card_sketch(day) AS n FROM s")
    db("INSERT INTO s VALUES (1, 'DE', 1, true)")
    before = figures(db, "v")
    db(f"DELETE FROM v WHERE {on_view}; DELETE FROM t WHERE {on_table}")
    assert before != figures(db, "v") == figures(db, "w")
    assert db.value("SELECT n_estimate FROM other_estimates") == 1


def test_what_a_view_alone_refuses(db):
    twins(db, VIEW)
    for statement, reason in {
        "DELETE FROM v WHERE n IS NULL": "on the view v cannot name n,",
        "DELETE FROM v WHERE paid": "on the view v cannot name paid",
        "DELETE FROM v WHER": "Cannot read",
        "DELETE FROM v RETURNING n": "takes no RETURNING",
        "DELETE FROM v_estimates": "is kept from s",
        "DELETE FROM w WHERE late": "is kept from t",
        "UPDATE v SET late = true": "is kept from s",
        "DELETE FROM s WHERE region = 'EU'": "region",
    }.items():
        with pytest.raises(rs.StatementError, match=reason):
            db(statement)
    assert figures(db, "v") == figures(db, "w")


def test_a_unit_or_a_type_may_have_the_name_of_a_views_column(duck):
    duck("CREATE STREAM s (k INTEGER, ts TIMESTAMP)")
    select = "SELECT ts::DATE AS day, ts::DATE AS date, robust_card_sketch(k) AS n"
    duck(f"CREATE MATERIALIZED VIEW v AS {select} FROM s GROUP BY 1")
    duck("INSERT INTO s SELECT 1, DATE '2026-01-01' + range::INTEGER FROM range(9)")
    duck("DELETE FROM v WHERE day < DATE '2026-01-05' - INTERVAL (?) DAY", [2])
    duck("DELETE FROM v WHERE extract(day FROM day) = 9 OR date = '2026-01-08'::date")
    assert duck("SELECT min(day(day)), max(day(day)) FROM v_estimates") == [(3, 7)]


def test_the_listing_and_the_warning(db):
    def create(name, select):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            db(f"CREATE OR REPLACE MATERIALIZED VIEW {name} AS SELECT {select}")
        assert all(warning.filename.endswith("support.py") for warning in caught)
        return " ".join(str(warning.message) for warning in caught)

    assert deletable(db) == {"s": None}
    case = "robust_card_sketch(CASE WHEN paid THEN k END) AS n FROM s"
    assert "cannot erase by a key" in create("a", case)
    assert not create("a", "day, robust_card_sketch(k) FILTER (WHERE paid) AS n FROM s GROUP BY 1")
    assert deletable(db) == {"s": "k, day", "a": "k, day"}
    assert not create("b", "day % 7 AS weekday, robust_card_sketch(k) AS n FROM s GROUP BY 1")
    assert deletable(db) == {"s": "k, day % 7", "a": "k, day", "b": "k, weekday"}
    warning = create("c", "robust_card_sketch(abs(k)) AS n FROM s")
    assert "stream s cannot erase by k," in warning
    assert "view c keeps. It may name abs(k)." in warning
    assert "erase by abs(k)" in create("d", "robust_card_sketch(country) AS n FROM s")
    assert not create("e", "robust_card_sketch(day) AS n FROM s")
    assert deletable(db)["s"] == ""
    db("DROP MATERIALIZED VIEW c; DROP MATERIALIZED VIEW d; DROP MATERIALIZED VIEW e")
    assert deletable(db)["s"] == "k, day % 7"


def test_the_listing_spells_a_date_as_it_was_typed(lite):
    lite("CREATE STREAM s (k INTEGER, ts TEXT)")
    day = "date(coalesce(datetime(ts, '+1 hour'), k), 'start of month')"
    lite(f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS n FROM s GROUP BY {day}")
    assert deletable(lite)["s"] == f"k, {day}"


def test_like_takes_columns_and_leaves_constraints(db):
    db(
        'CREATE TABLE "o, p" (id INTEGER PRIMARY KEY, "a ""b" TEXT COLLATE NOCASE NOT NULL, '
        "w DECIMAL(9, 2) DEFAULT (1 + 1) CHECK (w > 1), twice INTEGER GENERATED ALWAYS AS (id * 2))"
    )
    for _ in range(2):
        db('CREATE OR REPLACE STREAM e (extra TEXT, LIKE "o, p")')
        select = """SELECT robust_sum_sketch(id, w) AS n FROM e WHERE "a ""b" = 'x'"""
        db(f"CREATE MATERIALIZED VIEW IF NOT EXISTS v AS {select}")
        db("""INSERT INTO e (id, "a ""b") VALUES (1, 'X'), (1, 'x'), (2, NULL)""")
        db("INSERT INTO e VALUES ('more', 3, 'x', 1, 6)")
        assert db.value("SELECT n_estimate FROM v_estimates") == 5
    db('CREATE STREAM f (LIKE e); DROP TABLE "o, p"; INSERT INTO f (twice) VALUES (1)')
    with pytest.raises(rs.StatementError, match="columns of nothing: there is no such table"):
        db("CREATE STREAM g (LIKE nothing)")
    with pytest.raises(rs.StatementError, match="Remove INCLUDING DEFAULTS"):
        db("CREATE STREAM g (LIKE t INCLUDING DEFAULTS)")


def test_a_column_may_be_called_like(lite):
    lite("CREATE STREAM s (like INTEGER); INSERT INTO s (like) VALUES (1)")
