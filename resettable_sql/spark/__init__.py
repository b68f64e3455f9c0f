"""Sketches of Spark DataFrames and of Structured Streaming queries. See docs/spark.md."""

try:
    import pyspark  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "pyspark":
        raise
    raise ModuleNotFoundError(
        "resettable_sql.spark needs pyspark, which is not installed. "
        "Run: pip install 'resettable-sql[spark]'. Spark also needs Java 17 or later.",
        name="pyspark",
    ) from None

from ._sink import Sink
from ._updates import add, reset, reset_where

__all__ = ["Sink", "add", "reset", "reset_where"]
