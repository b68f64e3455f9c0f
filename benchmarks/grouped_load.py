"""Count keys in 10,000 groups by a stream, or exactly, and print the peak memory that it added."""

import resource
import sys

from measuring import rows_query

import resettable_sql as rs


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


rows = int(sys.argv[1])
con, before = rs.connect(), peak()
if sys.argv[2:] == ["exact"]:
    con.raw.execute(f"SELECT i % 10000, count(DISTINCT k) FROM ({rows_query(rows)}) GROUP BY 1")
    con.raw.fetchall()
else:
    con.execute("CREATE STREAM feed (k BIGINT, g BIGINT)")
    con.execute(
        "CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) FROM feed GROUP BY g"
    )
    con.execute(f"INSERT INTO feed SELECT k, i % 10000 FROM ({rows_query(rows)})")
print(peak() - before)
