"""Refusing the expressions that could report on a sample from inside TRY."""

from typing import TYPE_CHECKING

from ..._sql.lexer import literal, replaced, scan, text_of
from ..._sql.parameters import Values
from .inspector import DuckInspector, Node, type_of

if TYPE_CHECKING:
    from .engine import DuckEngine

# TRY does not catch what these functions raise for a bad unit, zone or escape, so a CASE around
# one would ask whether a key is sampled. With those fixed, they fail for every value or for none.
_FAIL_BY_SETTING = frozenset(
    """date_diff datediff date_part datepart date_sub datesub date_trunc datetrunc timezone
    timezone_hour timezone_minute dayofweek dayofyear era isodow isoyear week weekday weekofyear
    yearweek like_escape ilike_escape not_like_escape not_ilike_escape""".split()  # noqa: SIM905
)
# TRY does not catch all the errors of these either, and they have no such harmless form.
_FAIL_BY_VALUE = frozenset(
    """equi_width_bins json_deserialize_sql make_timestamptz time_bucket
    variant_bytes_to_variant""".split()  # noqa: SIM905
)
_SPECIMENS = {"DATE": "2000-01-01", "TIMESTAMP": "2000-01-01", "TIME": "00:00", "INTERVAL": "1 day"}


class Screener(DuckInspector):
    def __init__(self, engine: "DuckEngine", values: Values) -> None:
        super().__init__(engine)
        self._values = values

    def objection(self, expression: str, source: str) -> str | None:
        """Why the expression must not see a sample. Raises if a unit or zone in it is wrong."""
        expression = self._with_constants(expression)
        if reason := self.revealing(expression, source):
            return reason
        for name, call in self._calls(expression, source):
            arguments = call["children"]
            if name in _FAIL_BY_VALUE or (name == "array_length" and len(arguments) > 1):
                return f"an error in {name}() would reveal a sampled key. Use it in a subquery"
            if name in _FAIL_BY_SETTING:
                specimens = list(map(_specimen, arguments))
                if name.endswith("like_escape"):
                    specimens[:2] = "''", "''"
                if not all(specimens):
                    return f"the unit, zone or escape of {name}() must be plain text. Write it out"
                self._engine.rows(f'SELECT "{name}"({", ".join(specimens)}) IS NULL')
        return None

    def _with_constants(self, expression: str) -> str:
        """A plan takes no parameters, and NULL in their place would fold away the calls nearby."""
        return text_of(
            [
                replaced([token], self._constant(token.text))
                if token.kind == "parameter"
                else token
                for token in scan(expression, "duckdb")
            ]
        )

    def _constant(self, parameter: str) -> str:
        query = f"SELECT typeof({parameter}), CAST({parameter} AS VARCHAR)"
        [(sql_type, text)] = self._engine.rows(query, self._values)
        if text is None:
            return "NULL"
        quoted = literal(text.replace("\0", " "))
        return quoted if sql_type == "VARCHAR" else f"CAST({quoted} AS {sql_type})"


def _specimen(argument: Node) -> str:
    """SQL for the argument if it is constant text, or for any value of its type if that is a time.

    Empty otherwise.
    """
    sql_type = str(type_of(argument)["id"])
    if sql_type == "VARCHAR":
        if argument["type"] == "OPERATOR_CAST":
            argument = argument["children"][0]
        text = argument.get("value", {}).get("value")
        return literal(text) if isinstance(text, str) else ""
    text = _SPECIMENS.get(sql_type.replace("_", " ").split()[0])
    return f"CAST('{text}' AS {sql_type.replace('_SEC', '_S')})" if text else ""
