"""What the aggregates in a plain query need beyond their macros.

A macro takes no FILTER, and DuckDB gathers all of its rows before Python sees any.
"""

import json
import os
from collections.abc import Iterator
from contextlib import closing as closed_after
from typing import NamedTuple

import duckdb

from ..._functions import AGGREGATES, FUNCTIONS, aggregate_name, new_sampler
from ..._progress import with_progress
from ..._sketch import blob
from ..._sketch.batch import Rows
from ..._sketch.sampler import Sampler
from ..._sql.lexer import Lexemes, closing, find, keys_at, split, text_of
from ..._sql.parameters import Parameters, Values, with_named_parameters
from ..._sql.statements import Statement
from ...errors import InputError
from ..messages import failing
from . import plans
from .functions import has_collation
from .inspector import builtins
from .schema import DuckSchema
from .types import COMPOUNDS, kind_of, unfit_key_type

MAX_FRAME_ROWS = 30_000
# Below this many rows, the queries that set up reading in chunks cost more than they save.
CHUNKED_FROM_ROWS = 1_000_000

_KINDS = {aggregate_name(kind): kind for kind in AGGREGATES}
_SCALARS = {function.name for function in FUNCTIONS}
_QUERY_VERBS = ("select", "from", "with")
_CLAUSES = ("group", "having", "window", "qualify", "order", "limit", "offset", "fetch", "sample")
_SET_OPERATIONS = ("union", "intersect", "except")
# The leaves of a plan that give the same rows again. An Arrow reader, for one, does not.
_REREADABLE = frozenset(
    {"SEQ_SCAN", "INDEX_SCAN", "PANDAS_SCAN", "PARQUET_SCAN", "READ_PARQUET", "READ_CSV"}
    | {"READ_CSV_AUTO", "READ_JSON", "READ_JSON_AUTO", "RANGE", "GENERATE_SERIES", "UNNEST"}
    | {"COLUMN_DATA_SCAN", "DUMMY_SCAN", "CTE_SCAN", "REC_CTE_SCAN", "DELIM_SCAN", "EMPTY_RESULT"}
)
_LONG_FRAME = InputError(
    f"A sketch under OVER takes at most {MAX_FRAME_ROWS:,} rows in a frame, and found more. "
    "Each row would get a sketch of its own. Use GROUP BY, and for a rolling count join a calendar "
    "first, as in JOIN days AS d ON t.day BETWEEN d.day - 6 AND d.day GROUP BY d.day."
)


class _Call(NamedTuple):
    kind: str
    arguments: list[Lexemes]
    # Lexeme positions: of the name, and after the closing bracket.
    start: int
    end: int


def prepared(
    schema: DuckSchema, statement: Statement, parameters: Parameters, is_run_now: bool
) -> Statement:
    """The statement as DuckDB should run it, with the same parameters."""
    while simpler := _without_a_modifier(statement):
        statement = simpler
    if any(keys_at(statement.lexemes, call.end, "over") for call in _calls(statement.lexemes)):
        _check_frames(schema, *with_named_parameters(statement, parameters))
    elif is_run_now and _only_sketches(statement.lexemes):
        return _sketched_in_chunks(schema, statement, parameters)
    return statement


def _calls(lexemes: Lexemes) -> Iterator[_Call]:
    for start, lexeme in enumerate(lexemes):
        is_method = keys_at(lexemes, start - 1, ".")
        if lexeme.folded in _KINDS and keys_at(lexemes, start + 1, "(") and not is_method:
            end = closing(lexemes, start + 1)
            arguments = split(lexemes[start + 2 : end])
            if arguments and all(
                part and find(part, ":=", "=>") == len(part) for part in arguments
            ):
                yield _Call(_KINDS[lexeme.folded], arguments, start, end + 1)


def _without_a_modifier(statement: Statement) -> Statement | None:
    """FILTER becomes a CASE around the key, and a DISTINCT that changes nothing goes."""
    lexemes = statement.lexemes
    for call in _calls(lexemes):
        key = call.arguments[0]
        if call.kind == "card" and key[0].key == "distinct":
            return statement.replacing(key[:1], "")
        if not keys_at(lexemes, call.end, "filter", "("):
            continue
        if any(lexeme.text == "?" for lexeme in lexemes):
            return _numbered(statement)  # since the condition moves ahead of the arguments
        end = closing(lexemes, call.end + 1)
        condition = lexemes[call.end + 2 + keys_at(lexemes, call.end + 2, "where") : end]
        case = f"CASE WHEN ({statement.typed(condition)}) THEN {statement.typed(key)} END"
        return statement.replacing(lexemes[call.end : end + 1], "").replacing(key, case)
    return None


def _numbered(statement: Statement) -> Statement:
    highest, numbers = 0, []
    for lexeme in statement.lexemes:
        if lexeme.text == "?":
            numbers.append((lexeme, highest := highest + 1))
        elif lexeme.kind == "parameter" and lexeme.value.isdecimal():
            highest = max(highest, int(lexeme.value))
    for lexeme, number in reversed(numbers):
        statement = statement.replacing([lexeme], f"${number}")
    return statement


def _check_frames(schema: DuckSchema, statement: Statement, values: Values) -> None:
    """Run the query with counts for sketches: DuckDB copies 2,048 frames before we see one."""
    query = Statement(statement.typed(_query_in(statement)), "duckdb")
    lexemes = query.lexemes
    for call in reversed(list(_calls(lexemes))):
        if keys_at(lexemes, call.end, "over"):
            is_spelled_out = keys_at(lexemes, call.end + 1, "(")
            end = (closing(lexemes, call.end + 1) if is_spelled_out else call.end + 1) + 1
            arguments = text_of(lexemes[call.start + 1 : call.end])
            window = text_of(lexemes[call.end : end])
            is_long = f"count(row{arguments}) {window} > {MAX_FRAME_ROWS}"
            check = f"(CASE WHEN {is_long} THEN {failing(_LONG_FRAME, 'duckdb')} END)::BLOB"
            query = query.replacing(lexemes[call.start : end], check)
    if query.lexemes != lexemes and _rereadable_rows(schema, query, values) is not None:
        schema.session.rows(f"SELECT count(COLUMNS(*)) FROM ({query.text})", values)


def _query_in(statement: Statement) -> Lexemes:
    """The query that the statement is, or that it stores the rows of."""
    lexemes, writes = statement.lexemes, statement.writes
    if statement.verb == "create" and "table" in statement.head:
        return lexemes[find(lexemes, "as") + 1 :]
    if statement.verb == "insert" and writes:
        return statement.insert_parts(writes[0]).source
    return lexemes if statement.verb in _QUERY_VERBS and not writes else []


def _rereadable_rows(schema: DuckSchema, query: Statement, values: Values) -> int | None:
    """About how many rows the query reads, or None unless running it surely changes nothing."""
    try:
        tree = plans.parsed(schema.session.rows, f"* FROM ({query.text})")
    except duckdb.BinderException:
        return None
    called = {node["function_name"] for node in plans.nodes(tree) if "function_name" in node}
    harmless = (builtins().names - builtins().volatile - {"getvariable"}) | {"error"}
    given = [lexeme.value for lexeme in query.lexemes if lexeme.kind in ("string", "name")]
    for value in values.values():
        given += map(str, value if isinstance(value, list) else [value])
    # Merely binding a query uses up a pipe.
    if called - harmless - _SCALARS - _KINDS.keys() or any(map(_is_pipe, given)):
        return None
    if schema.bind_error(query.text, values):
        return None
    [(_, plan)] = schema.session.rows(f"EXPLAIN (FORMAT json) {query.text}", values)
    leaves = [node for node in plans.nodes(json.loads(plan)) if node.get("children") == []]
    if not _REREADABLE.issuperset(leaf["name"] for leaf in leaves):
        return None
    return sum(int(leaf["extra_info"].get("Estimated Cardinality", 0)) for leaf in leaves)


def _is_pipe(path: str) -> bool:
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _only_sketches(lexemes: Lexemes) -> bool:
    """Whether it is a SELECT of one row, which sketches and readings of them fill."""
    end = find(lexemes, "from")
    if not keys_at(lexemes, 0, "select") or end == len(lexemes):
        return False
    calls = list(_calls(lexemes[:end]))
    within = {position for call in calls for position in range(call.start, call.end)}
    brackets = (i for i in range(end) if lexemes[i].key == "(" and i not in within)
    return (
        bool(calls)
        and find(lexemes, *_CLAUSES, *_SET_OPERATIONS) == len(lexemes)
        and all(lexemes[i - 1].folded in {*_SCALARS, "round"} for i in brackets)
        and not any(
            t.kind == "parameter" or t.key in ("distinct", "columns") for t in lexemes[:end]
        )
        and all(len(call.arguments) >= len(AGGREGATES[call.kind]) for call in calls)
        and all(
            len(part) == 1 and part[0].kind == "string"
            for call in calls
            for part in call.arguments[1 + (call.kind != "card") :]
        )
    )


def _sketched_in_chunks(
    schema: DuckSchema, statement: Statement, parameters: Parameters
) -> Statement:
    """Read a large input as a view does, and give a query of the finished sketches."""
    named, values = with_named_parameters(statement, parameters)
    end = find(named.lexemes, "from")
    source, items = named.typed(named.lexemes[end:]), named.lexemes[:end]
    calls = {_spelling(items, call): call for call in _calls(items)}
    keys = [f"({named.typed(call.arguments[0])})" for call in calls.values()]
    weights = [f"({named.typed(c.arguments[1])})" for c in calls.values() if c.kind != "card"]
    columns = (f"{item} AS _rs_{i}" for i, item in enumerate(keys + weights))
    rows = f"SELECT {', '.join(columns)} {source}"
    size = _rereadable_rows(schema, Statement(rows, "duckdb"), values) or 0
    if size < CHUNKED_FROM_ROWS or not _are_plain_keys(schema, rows, len(keys), values):
        return statement
    samplers = [_sampler(call) for call in calls.values()]
    with closed_after(schema.session.chunks(rows, len(weights), values)) as chunks:
        for chunk in with_progress(chunks, "sketch"):
            weighing = iter(chunk[len(keys) :])
            for call, sampler, column in zip(calls.values(), samplers, chunk, strict=False):
                weight = None if call.kind == "card" else next(weighing)
                sampler.add(Rows.checked(sampler.statistic, column, weight))
    sketches = dict(zip(calls, map(blob.encode, samplers), strict=True))
    answer = Statement(named.text[: items[-1].end], "duckdb")
    for call in reversed(list(_calls(items))):
        sketch = f"unhex('{sketches[_spelling(items, call)].hex()}')"
        answer = answer.replacing(items[call.start : call.end], sketch)
    # The first branch names the columns, and takes the parameters.
    typed = statement.typed(statement.lexemes)
    return Statement(f"({typed} LIMIT 0) UNION ALL {answer.text}", "duckdb")


def _spelling(lexemes: Lexemes, call: _Call) -> tuple[str, ...]:
    return tuple(lexeme.folded for lexeme in lexemes[call.start : call.end])


def _are_plain_keys(schema: DuckSchema, rows: str, count: int, values: Values) -> bool:
    """Tuples, and keys that must be refused, are left to the macro."""
    no_rows = f"{rows} LIMIT 0"
    types = schema.session.relation(no_rows, values).types[:count]
    if any(unfit_key_type(found, "key") or kind_of(found) in COMPOUNDS for found in types):
        return False
    tests = " OR ".join(has_collation(f"first(_rs_{i})") for i in range(count))
    return schema.session.rows(f"SELECT {tests} FROM ({no_rows})", values) == [(False,)]


def _sampler(call: _Call) -> Sampler:
    names = (*AGGREGATES[call.kind], "options")
    given = {name: part[0].value for name, part in zip(names, call.arguments, strict=False)}
    return new_sampler(call.kind, given.get("f"), given.get("options"))
