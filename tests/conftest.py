import pytest
from support import Database


@pytest.fixture(params=["duckdb", "sqlite"])
def db(request, tmp_path):
    """A database file on each engine in turn."""
    with Database(request.param, tmp_path) as database:
        yield database


@pytest.fixture
def duck(tmp_path):
    with Database("duckdb", tmp_path) as database:
        yield database


@pytest.fixture
def lite(tmp_path):
    with Database("sqlite", tmp_path) as database:
        yield database
