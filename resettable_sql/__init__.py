"""Sketches for DuckDB and SQLite that follow DELETE and stay accurate under adaptive input."""
