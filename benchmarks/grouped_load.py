"""Count keys in 10,000 groups, and print how far that raises the peak memory of the process."""

import sys

from measuring import GROUPED_EXACT, GROUPED_VIEW, peak, running, with_table

WAYS = {
    "exact": [GROUPED_EXACT.format(10_000)],
    "view": [GROUPED_VIEW.format("i % 10000", "t")],
    "stream": [
        "CREATE STREAM feed (k BIGINT, page BIGINT)",
        GROUPED_VIEW.format("page", "feed"),
        "INSERT INTO feed SELECT k, i % 10000 FROM t",
    ],
}
with with_table(int(sys.argv[1])) as con:
    before = peak()
    running(con, *WAYS[sys.argv[2]])()
    print(max(peak() - before, 1))
