"""Count keys in 10,000 groups, and print how far that raises the peak memory of the process."""

import resource
import sys
from pathlib import Path

from measuring import GROUPED_EXACT, GROUPED_VIEW, running, with_table


def peak():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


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
