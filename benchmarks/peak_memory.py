"""Print how far one piece of work raises the peak memory of a process of its own."""

import sys

from measuring import EXACT, peak, running, view_on, with_table

size, work, *kind = int(sys.argv[1]), *sys.argv[2:]
OVER = "SELECT robust_card_sketch(k) OVER (ORDER BY i) AS s FROM t"
writes = work in ("transaction", "commits")
con = with_table(200_000 if writes else size, *kind)
con.execute("SELECT robust_card_sketch(1)").fetchall()
if writes:
    con.execute(f"CREATE STREAM e (k BIGINT); {view_on('e')}; INSERT INTO e SELECT k FROM t")
    statements = ["BEGIN"] * (work == "transaction")
    statements += [f"INSERT INTO e VALUES ({-k})" for k in range(size)]
elif work == "over":
    statements = [f"SELECT max(robust_estimate(s)) FROM ({OVER})"]
else:
    statements = [EXACT["card"] if work == "exact" else "SELECT robust_card_sketch(k) FROM t"]
before = peak()
running(con, *statements)()
print(max(peak() - before, 1))
