import pytest
from support import Database
from tracking import KEYED, TABLE, VIEW


def pytest_collection_modifyitems(items):
    for item in items:
        if "duck" in item.fixturenames or "duckdb" in item.name.partition("[")[2]:
            item.add_marker("duckdb")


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


@pytest.fixture
def tracked(db):
    """The table t (k, g, w), and the view v."""
    db(f"{TABLE}; {VIEW}")
    return db


@pytest.fixture
def keyed(db):
    """The same, with a primary key before the other columns."""
    db(f"{KEYED}; {VIEW}")
    return db
