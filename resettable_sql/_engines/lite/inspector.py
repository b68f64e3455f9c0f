"""Judging expressions by the program that SQLite compiles them to."""

import re

from ..._functions import AGGREGATES, aggregate_name
from ..._sql.lexer import closing, keys_at, scan, split, text_of
from ..._sql.parameters import Parameters
from ..._sql.statements import Statement
from ...errors import InputError
from ..roles import Inspector
from . import clocks
from .schema import LiteSchema

_DETERMINISTIC = 0x800
# No user passes a max() of texts to this function, so it tells our own call of max() from theirs.
_MARKER = "robust_describe"
_CLOCKS = ("current_date", "current_time", "current_timestamp")
_COLLATED = (
    "it has the collation {0}, under which different texts are equal. "
    "Use lower({1}) to ignore case, or {1} COLLATE BINARY to respect it"
)
_AGGREGATES = frozenset(map(aggregate_name, AGGREGATES))


class LiteInspector(Inspector):
    def __init__(self, schema: LiteSchema) -> None:
        self._schema, self._session = schema, schema.session

    def unrepeatable(self, expression: str, source: str) -> str | None:
        lexemes = list(scan(expression, "sqlite"))
        for position, lexeme in enumerate(lexemes):
            if lexeme.key == "in" and not keys_at(lexemes, position + 1, "("):
                return "it reads another table. Store the value in a column"
        for test in clocks.tests(expression):
            # One that needs a row does not bind here, and is left to `guarded`.
            if not self._schema.bind_error(f"SELECT {test}") and self._is_true(test):
                return "it reads the clock or the local time zone. Store its value in a column"
        return self.side_effect(f"SELECT {expression} FROM {source}")

    def reading_of(self, expression: str, source: str) -> object:
        try:
            return self._session.program(f"SELECT ({expression}) FROM {source}")
        except self._session.Error:
            return None

    def _is_true(self, test: str) -> bool:
        return bool(self._session.rows(f"SELECT 1 WHERE {test}"))

    def guarded(self, expression: str) -> str:
        return clocks.guarded(expression)

    def check_values(self, expression: str, source: str, where: str) -> None:
        if clocks.is_guarded(guarded := clocks.guarded(expression)):
            where = clocks.guarded(where)
            self._session.rows(f"SELECT count({guarded}) FROM {source} WHERE {where}")

    def side_effect(
        self, query: str, parameters: Parameters = None, timely: bool = False
    ) -> str | None:
        """Names a function in the query that is volatile or the user's own.

        If `timely`, it may ask for the current time.
        """
        safe = self._session.rows(
            "SELECT name FROM pragma_function_list GROUP BY name "
            f"HAVING min(builtin) AND max(flags & {_DETERMINISTIC} OR type <> 's')"
        )
        allowed = {name for (name,) in safe} | set(_CLOCKS if timely else ())
        for opcode, operand in self._session.explain(query, parameters):
            name = operand.rpartition("(")[0]
            if opcode in ("Function", "PureFunc", "AggStep") and name not in allowed:
                return (
                    f"{name}() is volatile or not built into SQLite. "
                    "Store its value in a column, or pass it as a parameter"
                )
        return None

    def unfit_key(self, expression: str, source: str) -> str | None:
        collation = self.collation("SELECT ", expression, f" FROM {source}", None)
        return collation and _COLLATED.format(collation, expression)

    def check_aggregates(self, statement: Statement, parameters: Parameters) -> None:
        lexemes, text = statement.lexemes, statement.text
        for position, lexeme in enumerate(lexemes):
            if lexeme.folded not in _AGGREGATES or not keys_at(lexemes, position + 1, "("):
                continue
            key = (split(lexemes[position + 2 : closing(lexemes, position + 1)]) or [[]])[0]
            if key and key[0].key != "distinct":
                before, expression, after = text[: key[0].start], text_of(key), text[key[-1].end :]
                if collation := self.collation(before, expression, after, parameters):
                    reason = _COLLATED.format(collation, expression)
                    raise InputError(f"Cannot use the key {expression}: {reason}.")

    def collation(
        self, before: str, expression: str, after: str, parameters: Parameters
    ) -> str | None:
        """The collation of an expression within a statement, unless it is BINARY."""
        # max() loads its first argument's collation just before it is called.
        probe = f"{_MARKER}(max({expression}, NULL))"
        try:
            program = self._session.explain(before + probe + after, parameters)
        except self._session.Error:
            return None  # the statement itself will say what is wrong
        loaded, called = "BINARY", ""
        for opcode, operand in program:
            if opcode == "CollSeq":
                loaded = re.sub(r"-(8|16[LB]E)$", "", operand)
            elif opcode == "Function":
                inner, called = called, operand.partition("(")[0]
                if (inner, called) == ("max", _MARKER) and loaded != "BINARY":
                    return loaded
        return None
