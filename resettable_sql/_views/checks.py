"""Holding a view's expressions to what triggers and folds can follow."""

from collections.abc import Callable
from dataclasses import replace

from .._engines.engine import Engine
from .._engines.model import ROW_IDS, Name
from .._engines.projection import ALL_ROWS
from .._sql import lexer
from .._sql.lexer import fold_case, keys_at
from .definition import Definition, View
from .refusals import refusal


def recheck(engine: Engine, view: View) -> Definition:
    """The definition against its tables as they are now, which may have new column types."""
    qualified = engine.sql.qualified
    for table in (view.shape, *view.lookups.values()):
        read = ", ".join(map(engine.sql.quote, view.columns_of(table))) if view.joins else ""
        if problem := engine.schema.bind_error(f"SELECT {read or '*'} FROM {qualified(table)}"):
            raise refusal(view.name, f"FROM {table.name}", problem)
    checks = Checks(engine, view.name, view.joined(engine.sql, qualified(view.shape), qualified))
    checks.check_columns(view)
    return checks.checked(view.definition)


class Checks:
    def __init__(self, engine: Engine, name: Name, relation: str) -> None:
        self._engine, self._schema, self._name = engine, engine.schema, name
        self._relation = relation
        if problem := self._schema.bind_error(f"SELECT * FROM {relation}"):
            raise refusal(name, "its joins", problem)
        described = self._schema.describe(f"SELECT * FROM {relation}")
        self._columns = {fold_case(column) for column, _ in described}

    def check_columns(self, view: View) -> None:
        """Behind a join, a generated column's expression is out of sight."""
        sql = self._engine.sql
        for read in view.tables if view.joins else ():
            stored = sql.qualified(view.shape if read == view.source else read)
            for column in sorted(view.columns_of(read)):
                if reason := self._engine.inspector.unrepeatable(sql.quote(column), stored):
                    raise refusal(self._name, f"the column {column} of {read.name}", reason)

    def checked(self, definition: Definition) -> Definition:
        """With the groups' types."""
        inspector, relation = self._engine.inspector, self._relation
        self.check(definition.where, "the filter")
        for expression in (e for join in definition.joins for e in join.expressions):
            self.check(expression, "the join on")
        for measure in definition.measures:
            for member in measure.keys:
                self.check(member, "the key", inspector.unfit_key)
            if measure.weight:
                self.check(measure.weight, "the weight", inspector.unfit_weight)
            if measure.filter:
                self.check(measure.filter, "the FILTER")
        groups = []
        for group in definition.groups:
            self.check(group.expression, "the group", inspector.unfit_group)
            [(_, sql_type)] = self._schema.describe(f"SELECT {group.expression} FROM {relation}")
            groups.append(replace(group, type=sql_type))
        # With joins, the build and every fold check each row for themselves.
        for expression in () if definition.joins else definition.expressions:
            inspector.check_values(expression, relation, definition.where)
        return replace(definition, groups=groups)

    def check(
        self, expression: str, role: str, unfit: Callable[[str, str], str | None] | None = None
    ) -> None:
        lexemes = list(lexer.scan(expression, self._engine.sql.name))
        names = {lexeme.folded for lexeme in lexemes if lexeme.is_identifier}
        if expression == ALL_ROWS:
            return
        if any(lexer.opens_query(lexemes, position) for position in range(len(lexemes))):
            reason: str | None = "it holds a subquery. Join to the table instead"
        elif names.intersection(ROW_IDS) - self._columns:
            reason = "row ids can change without a write. Use a column"
        elif any(
            keys_at(lexemes, i, "columns", "(") or t.key == "#" for i, t in enumerate(lexemes)
        ):
            reason = "name each column"
        else:
            # WHERE admits no aggregate or window, and the alias stops a name meaning the whole row.
            query = f"SELECT 1 FROM {self._relation} AS _rs_source WHERE ({expression}) IS NULL"
            reason = self._schema.bind_error(query)
            reason = reason or self._engine.inspector.unrepeatable(expression, self._relation)
            if unfit and not reason:
                reason = unfit(expression, self._relation)
        if reason:
            raise refusal(self._name, f"{role} {expression:.200}", reason)
