import os

import pytest

# Before any of the tools is imported, and for each process that the tests start.
os.environ |= {
    "DBT_SEND_ANONYMOUS_USAGE_STATS": "false",
    "DO_NOT_TRACK": "1",
    "MARIMO_SKIP_UPDATE_CHECK": "1",
    "PLOOMBER_STATS_ENABLED": "false",
    "PLOOMBER_VERSION_CHECK_DISABLED": "true",
}


@pytest.fixture(params=["duckdb", "sqlite"])
def url(request, tmp_path):
    return f"{request.param}+resettable:///{tmp_path / 'data.db'}"
