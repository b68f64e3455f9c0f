"""Prints the materialization, for a file in the project's macros folder.

dbt reads macros before it loads a plugin, and lets no package replace one of its materializations.
"""

from importlib.resources import files

if __name__ == "__main__":
    print((files(__package__) / "materialization.sql").read_text(encoding="utf-8"), end="")
