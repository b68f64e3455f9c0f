"""Feed a stream in a process of its own. Prints seconds, peak memory and file size in bytes."""

import resource
import sys
import tempfile
from pathlib import Path

from measuring import SKETCHES, race, rows_query, running

import resettable_sql as rs

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "stream.duckdb")
    with rs.connect(path) as con:
        con.execute("CREATE STREAM feed (k BIGINT, w DOUBLE, i BIGINT)")
        con.execute(f"CREATE MATERIALIZED VIEW v AS SELECT {SKETCHES['card']} AS s FROM feed")
        [seconds] = race(running(con, f"INSERT INTO feed {rows_query(int(sys.argv[1]))}"), rounds=1)
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(seconds, peak, path.stat().st_size)
