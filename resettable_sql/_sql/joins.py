"""The tables of a FROM clause, and how each is joined.

sqlglot reads the clause with its expressions left out, since it refuses some that the engines
take. Those stay lexemes, and its tree is never printed.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from .lexer import Lexeme, Lexemes, closing, dotted, find, keys_at, outermost

_MODIFIERS = {"natural", "inner", "cross", "left", "right", "full", "outer"}
_MODIFIERS |= {"asof", "positional", "semi", "anti"}
# All that a table or a join may have in sqlglot's tree. A sample or a pivot is not here.
_TABLE_PARTS = {"this", "db", "catalog", "alias", "expressions", "ordinality", "offset"}
_JOIN_PARTS = {"this", "on", "using", "method", "side", "kind"}


class Table(NamedTuple):
    """One item of FROM. The first has no `words`."""

    words: Lexemes  # such as LEFT JOIN, or a comma
    typed: Lexemes  # the table or call, with its alias
    condition: Lexemes  # from ON or USING
    name: tuple[str, ...]  # of the table or function; empty for anything else
    alias: str | None
    arguments: Lexemes | None = None  # a function's
    using: tuple[str, ...] = ()


def tables_in(clause: Lexemes, dialect: str) -> list[Table]:
    """Whatever is not surely understood comes back without a name."""
    name, end = dotted(clause, 0)
    alias = clause[end + keys_at(clause, end, "as") :]
    # Most views read one table, and importing sqlglot takes as long as building one of them.
    if name and len(alias) <= 1 and all(lexeme.is_identifier for lexeme in alias):
        return [Table([], clause, [], name, alias[0].value if alias else None)]
    return [_read(table, dialect) for table in _cut(clause)]


def _cut(clause: Lexemes) -> Iterator[Table]:
    edges = [(0, 0)]
    for position, lexeme in outermost(clause):
        if lexeme.key == "," or (lexeme.key == "join" and clause[position - 1].key != "."):
            start = position
            while lexeme.key == "join" and start > 1 and _modifies(clause, start - 1):
                start -= 1
            edges.append((start, position + 1))
    for (start, middle), (end, _) in pairwise([*edges, (len(clause), 0)]):
        rest = clause[middle:end]
        cut = find(rest, "on", "using")
        yield Table(clause[start:middle], rest[:cut], rest[cut:], (), None)


def _modifies(clause: Lexemes, position: int) -> bool:
    return clause[position].key in _MODIFIERS and clause[position - 1].key not in (".", "as")


def _read(table: Table, dialect: str) -> Table:
    import sqlglot
    from sqlglot import exp

    typed = table.typed[keys_at(table.typed, 0, "lateral") :]
    name, end = dotted(typed, 0)
    arguments, close = None, end
    if name and keys_at(typed, end, "("):
        close = closing(typed, end) + 1
        arguments = typed[end + 1 : close - 1]
    rest = [*typed[close:], *(table.condition if keys_at(table.condition, 0, "using") else ())]
    skeleton = f"SELECT 1 FROM a JOIN {'b' if arguments is None else 'b(1)'} {_numbered(rest)}"
    try:
        [join] = sqlglot.parse_one(skeleton, dialect=dialect).args["joins"]
    except (sqlglot.errors.SqlglotError, RecursionError, KeyError, ValueError):
        return table
    alias: exp.TableAlias | None = join.this.args.get("alias")
    extras = _parts(join.args) - _JOIN_PARTS or _parts(join.this.args) - _TABLE_PARTS
    if extras or len(_parts(join.parent.args)) > 3 or (alias and alias.columns and not arguments):
        return table

    def value(identifier: exp.Identifier) -> str:
        return rest[int(identifier.name)].value if identifier.quoted else identifier.name

    using = tuple(value(node.find(exp.Identifier)) for node in join.args.get("using") or ())
    label = value(alias.this) if alias and alias.this else None
    return table._replace(name=name, alias=label, arguments=arguments, using=using)


def _numbered(lexemes: list[Lexeme]) -> str:
    """What is quoted goes by its position, so that sqlglot needs none of our quoting rules."""
    return " ".join(
        f'"{place}"' if lexeme.kind in ("name", "string") else lexeme.text
        for place, lexeme in enumerate(lexemes)
    )


def _parts(arguments: dict[str, object]) -> set[str]:
    return {name for name, value in arguments.items() if value}
