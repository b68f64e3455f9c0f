"""A source that can be read only once gives a stream what it gives a table."""

import os
import subprocess
import sys

import pyarrow as pa
import pytest
from streams.support import counting, counts

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/fd"), reason="needs /dev/fd")
ROWS = "k,g\n" + "".join(f"{i},a\n" for i in range(1000))


@pytest.fixture
def pipe():
    reader, writer = os.pipe()
    os.write(writer, ROWS.encode())
    os.close(writer)
    yield f"/dev/fd/{reader}"
    os.close(reader)


@pytest.mark.parametrize(
    "sql",
    [
        "INSERT INTO s FROM read_csv('{}')",
        "INSERT INTO s BY NAME SELECT g, k FROM read_csv('{}')",
        "INSERT INTO s (g, k) SELECT g, k FROM read_csv('' || '{}')",
        "WITH r AS (FROM read_csv('{}')) INSERT INTO s FROM r",
        "COPY s FROM '{}'",
    ],
)
def test_an_insert(duck, mode, pipe, sql):
    counting(duck)
    with mode(duck):
        duck(sql.format(pipe))
    assert counts(duck) == {"a": 1000}


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM s WHERE k IN (SELECT k FROM read_csv('{}'))",
        "DELETE FROM s USING read_csv('{}') AS gone WHERE s.k = gone.k",
        "WITH r AS (FROM read_csv('{}')) DELETE FROM s WHERE EXISTS (FROM r WHERE r.k = s.k)",
    ],
)
def test_a_delete(duck, pipe, sql):
    counting(duck)
    duck("INSERT INTO s SELECT range, 'a' FROM range(1200)")
    duck(sql.format(pipe))
    assert counts(duck) == {"a": 200}


def test_a_delete_from_an_arrow_reader(duck):
    counting(duck)
    duck("INSERT INTO s SELECT range, 'a' FROM range(1200)")
    gone = pa.table({"id": range(1000)}).to_reader(100)  # noqa: F841
    duck.con.execute("DELETE FROM s WHERE k IN (FROM gone)")
    assert counts(duck) == {"a": 200}


@pytest.mark.parametrize("order", ["", "BY NAME"])
def test_an_upsert(duck, pipe, order):
    duck("CREATE TABLE t (k INTEGER PRIMARY KEY, g TEXT)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM t GROUP BY g")
    duck(f"INSERT OR REPLACE INTO t {order} FROM read_csv('{pipe}')")
    assert counts(duck) == {"a": duck.value("SELECT count(*) FROM t")} == {"a": 1000}


def test_standard_input_on_the_command_line():
    script = """CREATE STREAM s (k BIGINT, g TEXT);
        CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS n FROM s;
        INSERT INTO s FROM read_csv('/dev/stdin'); SELECT n_estimate FROM v_estimates"""
    command = [sys.executable, "-m", "resettable_sql", "--format", "csv", "-c", script]
    done = subprocess.run(command, input=ROWS, text=True, capture_output=True, check=True)
    assert done.stdout.split()[-1] == "1000.0"
