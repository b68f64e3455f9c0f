"""The text of PREPARE and EXECUTE."""

from typing import NamedTuple

from .._engines.engine import Engine
from .._sql import lexer
from .._sql.lexer import Lexemes, literal
from .._sql.parameters import with_named_parameters
from .._sql.statements import Statement


class Prepared(NamedTuple):
    body: Statement
    in_engine: bool  # false if only the wrapper can run it


def body_of(prepare: Statement) -> Statement | None:
    text = prepare.typed(prepare.lexemes[lexer.find(prepare.lexemes, "as") + 1 :])
    return Statement(text, prepare.dialect) if text else None


def with_arguments(engine: Engine, body: Statement, execute: Statement) -> str:
    """The prepared statement with the values of EXECUTE's arguments in place of its parameters."""
    engine.schema.check_syntax(execute.text)
    arguments = lexer.split(execute.lexemes[3:-1])
    given: dict[str, str] | list[str]
    if arguments and all(lexer.keys_at(argument, 1, ":=") for argument in arguments):
        given = {a[0].value: _constant(engine, execute, a[2:]) for a in arguments}
    else:
        given = [_constant(engine, execute, argument) for argument in arguments]
    named, constants = with_named_parameters(body, given)
    text = named.text
    for lexeme in reversed(named.lexemes):
        if lexeme.kind == "parameter" and lexeme.value in constants:
            text = f"{text[: lexeme.start]}({constants[lexeme.value]}){text[lexeme.end :]}"
    return text


def _constant(engine: Engine, execute: Statement, argument: Lexemes) -> str:
    """An argument that calls a function is evaluated here, once."""
    text = execute.typed(argument)
    if not any(t.key == "(" for t in argument) or any(t.kind == "parameter" for t in argument):
        return text
    query = f"SELECT typeof(_rs_v), _rs_v::VARCHAR FROM (SELECT {text} AS _rs_v)"
    [(sql_type, value)] = engine.session.rows(query)
    if value is None:
        return "NULL"
    return literal(value) if sql_type == "VARCHAR" else f"CAST({literal(value)} AS {sql_type})"
