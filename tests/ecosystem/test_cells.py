"""What cells do in a real kernel: run twice, show sketches, and speak SQL through JupySQL."""

import ast
import re
from pathlib import Path

import pytest
from ecosystem.support import text_of

MANUAL = (Path(__file__).parents[2] / "docs" / "notebooks.md").read_text()
LOAD_JUPYSQL, CLICKS = re.findall(r"```text\n(.*?)```", MANUAL, re.S)


@pytest.fixture
def notebook(kernel, engine):
    """The kernel, with `con` and JupySQL on a new database."""
    # JupySQL cannot be imported beside pyspark without grpcio.
    kernel("import sys; sys.modules['pyspark'] = None")
    kernel(f"import resettable_sql as rs; con = rs.connect(engine={engine!r})")
    kernel(LOAD_JUPYSQL)
    return kernel


def value(kernel, expression):
    return ast.literal_eval(kernel(expression))


def rows(kernel, query):
    kernel(f"frame = %sql {query}")
    return value(kernel, "frame.values.tolist()")


@pytest.mark.parametrize(
    ("create", "on_stream"), [("CREATE {} IF NOT EXISTS", 2), ("CREATE OR REPLACE {}", 0)]
)
def test_a_setup_cell_runs_twice(kernel, engine, tmp_path, create, on_stream):
    view, stream = create.format("MATERIALIZED VIEW"), create.format("STREAM")
    setup = f"""
        import resettable_sql as rs
        con = rs.connect({str(tmp_path / "data")!r}, engine={engine!r})
        rs.register(con)
        rs.register(con.raw)
        con.execute('''
            CREATE TABLE IF NOT EXISTS t (k INT);
            {view} on_table AS SELECT robust_sum_sketch(k, 1) AS s FROM t;
            {stream} e (k INT);
            {view} on_stream AS SELECT robust_sum_sketch(k, 1) AS s FROM e''')
    """
    insert = "con.execute('INSERT INTO t VALUES (1), (2); INSERT INTO e VALUES (1), (2)')"
    totals = """con.execute(
        'SELECT t.s_estimate, e.s_estimate FROM on_table_estimates t, on_stream_estimates e'
    ).fetchall()"""
    kernel(setup)
    kernel(insert)
    kernel(setup)
    assert value(kernel, totals) == [(2, on_stream)]
    # A second set of triggers would count these rows twice.
    kernel(insert)
    assert value(kernel, totals) == [(4, on_stream + 2)]
    kernel("con.close()")


def test_a_sketch_shows_its_figures_and_nothing_else(kernel):
    kernel("import resettable_sql as rs; sketch = rs.Sketch('card', capacity=4096)")
    [output] = kernel.outputs("sketch.add(['ana', 'ben']); sketch")
    assert output.data == {"text/plain": "<Sketch card: 2, exact>"}

    [output] = kernel.outputs("sketch.add([f'user-{i}' for i in range(50_000)]); sketch")
    estimate, lower, upper = value(kernel, "sketch.estimate(), *sketch.bounds()")
    shown = f"<Sketch card: about {estimate:,.0f}, {lower:,.0f} to {upper:,.0f}>"
    assert output.data == {"text/plain": shown}


def test_a_notebook_saves_a_views_figures_and_not_its_sample(kernel):
    kernel("""
        import resettable_sql as rs
        con = rs.connect()
        con.execute("CREATE TABLE t AS SELECT 'ann' AS k")
        con.execute("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t")
    """)
    for cell in ("con.sql('FROM v')", "display(con.table('v').limit(1))"):
        [output] = kernel.outputs(cell)
        assert set(output.data) == {"text/plain", "text/html"}
        for saved in output.data.values():
            assert "Sketch card: 1, exact" in saved
            assert "RSQL" not in saved


def test_the_manuals_sql_cell_runs_twice(notebook):
    for _ in range(2):
        shown = [line.split() for line in notebook(CLICKS).splitlines()[-3:]]
        assert shown == [["page", "users_estimate"], ["0", "docs", "1.0"], ["1", "home", "2.0"]]


@pytest.mark.parametrize("autopandas", [True, False])
def test_sql_lines_track_a_table(notebook, autopandas):
    notebook(f"%config SqlMagic.autopandas = {autopandas}")
    notebook("%sql CREATE TABLE t (k INT)")
    notebook("%sql CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t")
    assert "4 rows affected" in notebook("%sql INSERT INTO t VALUES (1), (2), (3), (3)")
    notebook("gone = 2\n%sql DELETE FROM t WHERE k = {{gone}}")
    for query in (
        "SELECT s_estimate FROM v_estimates",
        "SELECT robust_card_estimate(s) FROM v",
        "SELECT robust_estimate(robust_card_sketch(k)) FROM t",
    ):
        assert re.findall(r"\d+\.\d+", notebook(f"%sql {query}")) == ["2.0"]


def test_an_error_keeps_its_text_and_the_next_cell_runs(notebook):
    notebook(CLICKS)
    shown = text_of(notebook.outputs("%sql UPDATE clicks SET page = 'home'"))
    assert "StatementError: Cannot UPDATE: clicks is a stream" in shown
    notebook("%sql DELETE FROM clicks WHERE page = 'docs'")
    assert rows(notebook, "SELECT sum(users_estimate) FROM readers_estimates") == [[2]]


def test_a_long_result_does_not_block_replacing_a_view(notebook):
    create = "CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t"
    values = ", ".join(f"({k})" for k in range(50))
    notebook(f"%sql CREATE TABLE t (k INT); INSERT INTO t VALUES {values}; {create}")
    notebook("%sql SELECT * FROM t")
    notebook(f"%sql {create} WHERE k < 20")
    assert rows(notebook, "SELECT s_estimate FROM v_estimates") == [[20]]


@pytest.mark.parametrize("engine", ["duckdb"])
def test_a_sql_cell_finds_a_frame_by_name(notebook):
    notebook(CLICKS)
    notebook(re.search(r"`(con.execute\(.SET GLOBAL.*?)`", MANUAL)[1])
    notebook("import pandas as pd; today = pd.DataFrame({'user_id': [8, 9], 'page': 'blog'})")
    notebook("%sql INSERT INTO clicks FROM today")
    assert rows(notebook, "SELECT users_estimate FROM readers_estimates WHERE page = 'blog'") == [
        [2]
    ]
