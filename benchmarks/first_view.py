"""Build a view in a process of its own. Prints its seconds, and those of the exact query."""

import sys

from measuring import EXACT, check_interval, race, running, view_on, with_table

with with_table(int(sys.argv[1])) as con:
    print(*race(running(con, view_on("t")), running(con.raw, EXACT["card"]), rounds=1))
    check_interval(con)
