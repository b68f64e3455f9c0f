"""Having the package installed costs the tools none of its heavy imports."""

import subprocess
import sys

import pytest

PROGRAMS = {
    "sqlite-utils": "import sqlite_utils; sqlite_utils.Database('plain.db')['t'].insert({'a': 1})",
    "datasette": """
import asyncio, sqlite3, datasette.app
sqlite3.connect('plain.db').execute('CREATE TABLE t (a)')
assert asyncio.run(datasette.app.Datasette(['plain.db']).client.get('/plain')).status_code == 200
""",
    "alembic": "import alembic.op, sqlalchemy; sqlalchemy.create_engine('sqlite://').connect()",
}


@pytest.mark.parametrize("tool", PROGRAMS)
def test_a_tool_loads_its_plugin_and_no_engine(tool, tmp_path):
    program = f"{PROGRAMS[tool]}\nimport sys; print(*sys.modules)"
    # sqlite-utils imports these two by itself, where they are installed.
    program = f"import sys; sys.modules['pandas'] = sys.modules['numpy'] = None\n{program}"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=tmp_path)
    assert "resettable_sql.integrations" in loaded.split()
    assert not {"duckdb", "pyarrow", "sqlglot", "resettable_sql._connection"} & set(loaded.split())
