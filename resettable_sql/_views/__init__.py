"""Materialized views and streams, on any engine."""
