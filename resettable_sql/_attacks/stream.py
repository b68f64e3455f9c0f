"""A count that is reached through SQL statements alone."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager

from .._connection.connection import Connection, connect
from .._sketch.options import Options
from .targets import Target


class StreamTarget(Target):
    """A view over a stream. Its figures come from the view that shows no BLOB."""

    def __init__(self, connection: Connection, options: Options) -> None:
        self._connection = connection
        self._estimate, self._bounds = 0.0, (0.0, 0.0)
        settings = f"capacity={options.capacity}, noise={options.noise}"
        if options.seed is not None:
            settings += f", seed={options.seed}"
        connection.execute("CREATE STREAM visits (user_id BIGINT)")
        connection.execute(
            "CREATE MATERIALIZED VIEW reach AS "
            f"SELECT robust_card_sketch(user_id, '{settings}') AS s FROM visits"
        )

    def add(self, keys: range, weight: float) -> None:
        self._write(f"INSERT INTO visits FROM range({keys.start}, {keys.stop})")

    def reset(self, keys: range) -> None:
        self._write(f"DELETE FROM visits WHERE user_id >= {keys.start} AND user_id < {keys.stop}")

    def begin(self) -> None:
        self._connection.begin()

    def commit(self) -> None:
        self._connection.commit()

    def rollback(self, keys: range) -> None:
        self._write("ROLLBACK")

    def estimate(self) -> float:
        return self._estimate

    def bounds(self) -> tuple[float, float]:
        return self._bounds

    def epsilon(self) -> float | None:
        [(text,)] = self._connection.execute("SELECT robust_describe(s) FROM reach").fetchall()
        epsilon: float | None = json.loads(text)["epsilon"]
        return epsilon

    def _write(self, statement: str) -> None:
        self._connection.execute(statement)
        [(self._estimate, lower, upper)] = self._connection.execute(
            "SELECT s_estimate, s_lower, s_upper FROM reach_estimates"
        ).fetchall()
        self._bounds = lower, upper


@contextmanager
def on_a_stream(statistic: str, options: Options) -> Iterator[Target]:
    """For the statistic 'card' only, in an in-memory DuckDB database."""
    with closing(connect()) as connection:
        yield StreamTarget(connection, options)
