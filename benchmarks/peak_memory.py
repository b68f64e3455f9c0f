"""Print the seconds that one piece of work takes, and how far it raises the process's memory."""

import resource
import sys
import time

from measuring import EXACT, running, view_on, with_table

work, size = sys.argv[1], int(sys.argv[2])
con = with_table(
    200_000 if work == "transaction" else size, "text" if "text" in work else "integer"
)
statements = {
    "exact": [EXACT["card"]],
    "aggregate": ["SELECT robust_card_sketch(k) FROM t"],
    "over": ["SELECT max(robust_estimate(s)) FROM (SELECT robust_card_sketch(k) OVER w AS s FROM t "
             "WINDOW w AS (ORDER BY i))"],
    "transaction": ["BEGIN", *(f"INSERT INTO e VALUES ({-k})" for k in range(min(size, 10**4)))],
}[work.removesuffix(" text")]  # fmt: skip
con.execute("SELECT robust_card_sketch(1)").fetchall()
if work == "transaction":
    con.execute(f"CREATE STREAM e (k BIGINT); {view_on('e')}; INSERT INTO e SELECT k FROM t")
before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
running(con, *statements)()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - start, 1024 * max(peak - before, 1))
