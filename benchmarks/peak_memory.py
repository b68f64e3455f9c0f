"""Print how far one piece of work raises the peak memory of a process of its own."""

import resource
import sys

from measuring import EXACT, running, view_on, with_table

size, work, *kind = int(sys.argv[1]), *sys.argv[2:]
OVER = "SELECT robust_card_sketch(k) OVER (ORDER BY i) AS s FROM t"
con = with_table(200_000 if work == "transaction" else size, *kind)
con.execute("SELECT robust_card_sketch(1)").fetchall()
if work == "transaction":
    con.execute(f"CREATE STREAM e (k BIGINT); {view_on('e')}; INSERT INTO e SELECT k FROM t")
    statements = ["BEGIN", *(f"INSERT INTO e VALUES ({-k})" for k in range(size))]
elif work == "over":
    statements = [f"SELECT max(robust_estimate(s)) FROM ({OVER})"]
else:
    statements = [EXACT["card"] if work == "exact" else "SELECT robust_card_sketch(k) FROM t"]
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
running(con, *statements)()
print(1024 * max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before, 1))
