"""A stream stores no rows, and after a DELETE no trace of its keys."""

import pytest
from streams.support import counting, counts, sample

from resettable_sql._sketch import blob

ERASED = "erase-me@example.org"


def stored_text(db):
    """Every value in our tables, temporary ones too, with each sketch decoded."""
    if db.is_duck:
        listing = (
            'SELECT format(\'"{}"."{}"\', table_catalog, table_name) FROM information_schema.tables'
        )
        tables = db.raw(f"{listing} WHERE starts_with(table_name, '_rs_')")
    else:
        listing = (
            "SELECT '{0}.' || name FROM {0}.sqlite_master WHERE type = 'table' "
            "AND name GLOB '_rs_*'"
        )
        tables = db.raw(" UNION ALL ".join(map(listing.format, ("main", "temp"))))
    cells = [
        cell for (table,) in tables for row in db.raw(f"SELECT * FROM {table}") for cell in row
    ]
    return repr([blob.decode(c).keys.to_pylist() if isinstance(c, bytes) else c for c in cells])


@pytest.mark.parametrize(
    "rest",
    [
        f"WHERE k = '{ERASED}'",
        "WHERE k IN (SELECT email FROM requests)",
        "USING requests WHERE email = k",
    ],
)
def test_a_deleted_key_is_nowhere(db, mode, rest):
    db("CREATE STREAM s (k TEXT, g TEXT, w DOUBLE); CREATE TABLE requests (email TEXT)")
    for name, select in {
        "v": "g, robust_sum_sketch(k, w, 'capacity=1024, seed=1') AS n FROM s GROUP BY g",
        "pairs": "robust_card_sketch((g, k)) AS n FROM s",
        "by_key": "k, robust_sum_sketch(w, w, 'capacity=1024') AS n FROM s WHERE w > 1 GROUP BY k",
    }.items():
        db(f"CREATE MATERIALIZED VIEW {name} AS SELECT {select}")
    db(f"INSERT INTO requests VALUES ('{ERASED}')")
    db(f"INSERT INTO s SELECT 'user' || i, 'a', 1 FROM {db.numbers(1500)}")
    db(f"INSERT INTO s SELECT '{ERASED}', 'a', i FROM {db.numbers(1200)}")
    db(f"INSERT INTO s VALUES ('{ERASED}', 'b', 2), ('kept', 'b', 2)")
    assert ERASED in sample(db)
    assert ERASED in stored_text(db)
    with mode(db):
        db(f"DELETE FROM s {rest}")
    assert ERASED not in stored_text(db)
    assert "kept" in stored_text(db)


def test_ten_million_rows_end_in_a_small_file(duck):
    """The interval fails with probability under 1e-6."""
    duck("SET threads = 1")
    counting(duck, "k BIGINT, g TEXT", "seed=1")
    duck("INSERT INTO s SELECT hash(i) >> 1, 'a' FROM range(10_000_000) r(i)")
    [(lower, upper)] = duck(
        "SELECT robust_lower_bound(n, 1e-6), robust_upper_bound(n, 1e-6) FROM v"
    )
    assert 8e6 < lower < 1e7 < upper < 12e6
    duck.reopen()
    assert sum(path.stat().st_size for path in duck.folder.iterdir()) < 10_000_000


def test_a_sqlite_file_does_not_grow_with_the_rows(lite):
    counting(lite, options="capacity=1024, seed=1")
    sizes = []
    for start in range(0, 200_000, 20_000):
        lite(f"INSERT INTO s SELECT i, 'a' FROM {lite.numbers(start + 20_000, start)}")
        sizes.append(lite.path.stat().st_size)
    assert counts(lite)["a"] > 100_000
    assert sizes[-1] <= sizes[0] + 2 * 4096
