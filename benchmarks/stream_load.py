"""Feed a stream in a process of its own. Prints seconds, peak memory and file size in bytes."""

import sys
import tempfile
from pathlib import Path

from measuring import SKETCHES, peak, race, rows_query, running

import resettable_sql as rs

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "stream.duckdb")
    with rs.connect(path) as con:
        con.execute("CREATE STREAM feed (k BIGINT, w DOUBLE, i BIGINT)")
        con.execute(f"CREATE MATERIALIZED VIEW v AS SELECT {SKETCHES['card']} AS s FROM feed")
        [seconds] = race(running(con, f"INSERT INTO feed {rows_query(int(sys.argv[1]))}"), rounds=1)
    print(seconds, peak(), path.stat().st_size)
