"""PREPARE and EXECUTE. What a prepared statement does to views is decided each time it runs."""

from .._sql import lexer
from .._sql.parameters import with_named_parameters
from .._sql.statements import Statement


class PreparedStatements:
    def __init__(self) -> None:
        self._bodies: dict[str, Statement] = {}

    @staticmethod
    def body_of(prepare: Statement) -> Statement | None:
        tokens = prepare.tokens
        start = lexer.find(tokens, "as") + 1
        if start >= len(tokens):
            return None
        return Statement(prepare.text[tokens[start].start : tokens[-1].end], prepare.dialect)

    def remember(self, prepare: Statement, body: Statement) -> None:
        self._bodies[prepare.tokens[1].folded] = body

    def forget(self, deallocate: Statement) -> None:
        self._bodies.pop(deallocate.tokens[-1].folded, None)

    def named_by(self, execute: Statement) -> Statement | None:
        return self._bodies.get(execute.tokens[1].folded) if len(execute.tokens) > 1 else None


def with_arguments(body: Statement, execute: Statement) -> Statement:
    """The prepared statement with EXECUTE's arguments, as typed, in place of its parameters."""
    arguments = lexer.split(execute.tokens[3:-1])
    given: dict[str, str] | list[str] = [lexer.text_of(argument) for argument in arguments]
    if arguments and all(lexer.keys_at(argument, 1, ":=") for argument in arguments):
        given = {argument[0].value: lexer.text_of(argument[2:]) for argument in arguments}
    named, texts = with_named_parameters(body, given)
    tokens = [
        lexer.replaced([token], f"({texts[token.text[1:]]})")
        if token.kind == "parameter"
        else token
        for token in named.tokens
    ]
    return Statement(lexer.text_of(tokens), body.dialect)
