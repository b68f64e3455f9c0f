import pytest
from tracking import KEYED, TABLE, VIEW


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
