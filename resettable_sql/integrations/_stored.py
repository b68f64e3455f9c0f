"""The names that docs/format.md gives to what a database with views holds."""

CATALOG = "_rs_catalog"
PREFIX = "_rs_"


def is_private(name: str) -> bool:
    return name.lower().startswith(PREFIX)


def public(names: list[str]) -> list[str]:
    return [name for name in names if not is_private(name)]
