"""Alembic's plugin. It refuses a dialect that has no class here, and it ships none for DuckDB."""

from alembic.ddl.impl import DefaultImpl


class DuckDBImpl(DefaultImpl):
    __dialect__ = "duckdb"
    transactional_ddl = True


def setup(plugin: object) -> None:
    """Alembic calls this. Defining the class has registered it."""
