from contextlib import nullcontext

import pytest
from streams.support import committed


@pytest.fixture(params=["autocommit", "transaction"])
def mode(request):
    """Gives a context for a database. DuckDB stages in a transaction what it otherwise streams."""
    return committed if request.param == "transaction" else nullcontext
