"""A user's names may be those that triggers and stored views have for their own parts."""

import pytest

import resettable_sql as rs

# The table, and its key, group and weight columns.
NAMES = [
    ("new", "old", "new", "change"),
    ("OLD", "new", "id", "old"),
    ("s", "s", "g0", "s0"),
    ("t", "g0", "k0_0", "w0"),
    ("r", "w0", "s0", "k0_0"),
    ("n", "rowid", "intact", "oid"),
]


@pytest.mark.parametrize(("table", "key", "group", "weight"), NAMES)
def test_a_views_life(db, table, key, group, weight):
    t, k, g, w = (f'"{name}"' for name in (table, key, group, weight))
    db(f"""
        CREATE TABLE {t} (pk INTEGER PRIMARY KEY, {k} INTEGER, {g} INTEGER, {w} INTEGER);
        INSERT INTO {t} VALUES (1, 1, 1, 1), (2, 2, 1, 2);
        CREATE MATERIALIZED VIEW v AS SELECT {g}, robust_sum_sketch({t}.{k}, {w}) AS total
        FROM {t} WHERE {t}.{w} > 0 GROUP BY {g}
    """)
    writes = [
        f"INSERT INTO {t} VALUES (3, 3, 2, 4), (4, 1, 1, 8), (5, 1, 1, -1)",
        f"UPDATE {t} SET {g} = 2, {w} = 16 WHERE pk = 1; DELETE FROM {t} WHERE pk = 2",
    ]
    for run, write in [(db.raw, writes[0]), (db, writes[1])]:
        run(write)
        exact = db.raw(f"SELECT {g}, sum({w}) FROM {t} WHERE {w} > 0 GROUP BY 1 ORDER BY 1")
        read = f"SELECT {g}, robust_estimate(total) FROM v ORDER BY 1"
        assert db.raw(read) == db(read) == exact
    assert db.raw(f"SELECT {g}, total_estimate FROM v_estimates ORDER BY 1") == [(1, 8), (2, 20)]


def test_duckdb_takes_no_trigger_on_a_table_named_as_an_upserts_row(duck):
    duck("CREATE TABLE Excluded (k INTEGER)")
    with pytest.raises(rs.StatementError, match="cannot track a table named excluded"):
        duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM excluded")
    assert duck("INSERT INTO excluded VALUES (1)") == [(1,)]
