"""The lexer cuts SQL where the engines do."""

import random
import sqlite3
from contextlib import closing

import duckdb
import pytest

from resettable_sql._sql.lexer import fold_case, scan, text_of, word_for, words_in
from resettable_sql._sql.statements import split_script

DIALECTS = ["duckdb", "sqlite"]
ERRORS = (duckdb.Error, sqlite3.Error)
PIECES = [
    *"'\"`$\\;,.()[]{}:+-*/<=>!~|&%^@#?_ \t\n\r\féa1exn",
    *("''", "--", "/*", "*/", "$$", "$a$", "e'", "'b'", '"c"', "`d`", "1.5", "1e3", "::", "->"),
]
# The plain ones, then those that Python or either engine takes for space, then near misses.
SPACES = [
    *map(chr, [*range(1, 33), 0x85, 0xA0, 0x1680, 0x180E, *range(0x2000, 0x2010), 0x2028]),
    *"\u2029\u202f\u205f\u2060\u2061\u3000\ufeff\u00ad",
]


@pytest.fixture(scope="module")
def engines():
    with duckdb.connect() as duck, closing(sqlite3.connect(":memory:")) as lite:
        yield {"duckdb": duck, "sqlite": lite}


def answer(engine, sql):
    try:
        return engine.execute(sql).fetchall()
    except ERRORS:
        return None


def jumbles(count, pieces=PIECES, longest=8):
    coins = random.Random(1)
    return ("".join(coins.choices(pieces, k=coins.randint(1, longest))) for _ in range(count))


@pytest.mark.parametrize(
    ("dialect", "sql", "expected"),
    [
        ("duckdb", "\ufeffDROP\xa0TABLE\u3000t", "word:DROP word:TABLE word:t"),
        ("duckdb", '`a;``b`."c""d"', 'name:`a;``b` symbol:. name:"c""d"'),
        ("duckdb", "a/*/*;*/;*/b--;\rc", "word:a word:b word:c"),
        ("duckdb", "$x$;$$;$x$,$$'$$", "string:$x$;$$;$x$ symbol:, string:$$'$$"),
        ("duckdb", r"e'\';' '\';", r"string:e'\';' string:'\' symbol:;"),
        ("duckdb", "'a'\n'b' 'c'/**/\n'd'", "string:'a'\n'b' string:'c' string:'d'"),
        ("duckdb", "a$b$ $Who ?2 ?", "word:a$b$ parameter:$Who parameter:?2 parameter:?"),
        ("duckdb", "a<=-1_0", "word:a symbol:<= symbol:- number:1_0"),
        ("duckdb", "1from[t]", "number:1 word:from symbol:[ word:t symbol:]"),
        ("sqlite", "\ufeffDROP a\xa0b", "word:DROP word:a\xa0b"),
        ("sqlite", "[a;'] `b``;`", "name:[a;'] name:`b``;`"),
        ("sqlite", "a/*/*;*/b--;\rc\nd", "word:a word:b word:d"),
        ("sqlite", "'a'\n'b' x'00''c'", "string:'a' string:'b' string:x'00' string:'c'"),
        ("sqlite", ":a @b $c::d(;)", "parameter::a parameter:@b parameter:$c::d(;)"),
        ("sqlite", "0x1F 1.e+3 .5", "number:0x1F number:1.e+3 number:.5"),
    ],
)
def test_tokens(dialect, sql, expected):
    assert " ".join(f"{token.kind}:{token.text}" for token in scan(sql, dialect)) == expected


@pytest.mark.parametrize("dialect", DIALECTS)
def test_any_text_gives_tokens_that_know_their_place(dialect):
    for sql in jumbles(3000, PIECES + SPACES):
        end = 0
        for token in scan(sql, dialect):
            assert end <= token.start < token.end
            assert sql[token.start : token.end] == token.text
            assert isinstance(token.value, str)
            end = token.end


def test_duckdbs_tokenizer_cuts_at_the_same_places():
    """It reports a parameter's name, and each of several joined strings, on their own."""
    kinds = {"string": "string_const", "number": "numeric_const", "name": "identifier"}
    # In SQL that it refuses anyway, it joins a colon to other signs, and two exponents.
    pieces = [{":": ": ", "::": "::a", "1e3": "1e3 ", "é": "z"}.get(p, p) for p in PIECES]
    compared = 0
    for jumble in jumbles(20_000, pieces):
        sql = f"{jumble}\n;"
        theirs = {at: kind.name for at, kind in duckdb.tokenize(sql) if kind.name != "comment"}
        ours = list(scan(sql, "duckdb"))
        left_open = len(sql) - 1 not in theirs
        if left_open or any(token.key in ("$", "\\") for token in ours):
            continue
        compared += 1
        for token in ours:
            kind = theirs.pop(token.start, None)
            assert kind, sql
            assert kind == kinds.get(token.kind, kind), sql
            if token.kind == "parameter" or (
                token.kind == "string" and set(token.text) & {*"\r\n"}
            ):
                theirs = {at: k for at, k in theirs.items() if not token.start < at < token.end}
        assert not theirs, sql
    assert compared > 8000


def test_sqlite_sees_a_statement_end_at_the_same_places():
    # Its test for that, unlike its parser, does not know parameters with brackets.
    for jumble in jumbles(10_000, [piece for piece in PIECES if piece != "("]):
        sql = f"SELECT {jumble};"
        last = list(scan(sql, "sqlite"))[-1]
        if last.start == len(sql) - 1 or last.key != ";":
            assert sqlite3.complete_statement(sql) == (last.key == ";"), sql


@pytest.mark.parametrize("dialect", DIALECTS)
def test_space_is_what_the_engine_takes_for_it(engines, dialect):
    for space in SPACES:
        for sql in (f"{space}SELECT 1 a", f"SELECT{space}1 a", f"SELECT 1 {space}{space} a"):
            cut = [token.text for token in scan(sql, dialect)] == ["SELECT", "1", "a"]
            assert cut == (answer(engines[dialect], sql) == [(1,)]), sql


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_tokens_alone_mean_the_same(engines, dialect):
    pieces = [*"1-+*' \n\r\xa0", "'a'", "e'", "\\", "--", "/*", "*/", "$$", "||", "`b`", '"c"']
    answered = 0
    for jumble in jumbles(2000, pieces, 5):
        sql = f"SELECT {jumble}"
        if (rows := answer(engines[dialect], sql)) is not None:
            answered += 1
            assert answer(engines[dialect], text_of(list(scan(sql, dialect)))) == rows, sql
    assert answered > 100


@pytest.mark.parametrize(
    "text",
    [
        "'it''s'",
        "''''",
        "'a' -- 'b'\n\t'c'\r'd'",
        r"E'\x41\101\n\'''\q\\'",
        r"e'\xc3\xa9'",
        "e'a\\n'\n'b'",
        "$$a''b$$",
        "$é1$ $$ $é1$",
    ],
)
def test_a_strings_value(engines, text):
    [token] = scan(text, "duckdb")
    assert answer(engines["duckdb"], f"SELECT {text}") == [(token.value,)]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("text", ['"a""`b"', '`a``"b`', "É$1", "a\u2028b", "日本", '"a\xa0b"'])
def test_a_names_value(engines, dialect, text):
    [token] = scan(text, dialect)
    assert engines[dialect].execute(f"SELECT 1 AS {text}").description[0][0] == token.value


@pytest.mark.parametrize("text", ["$Who", "$ who", "$/* a */who", '$"a b"'])
def test_a_parameters_name(engines, text):
    [token] = scan(text, "duckdb")
    assert engines["duckdb"].execute(f"SELECT {text}", {token.value: 7}).fetchall() == [(7,)]


def test_a_script_splits_as_duckdb_splits_it(engines):
    script = "\ufeffSELECT 1 `;`; SELECT e'\\';' /* /* ; */ ; */;; SELECT $a$;$$;$a$ -- ;\r; "
    ours = [s.text for s in split_script(script, "duckdb")]
    assert len(ours) == len(engines["duckdb"].extract_statements(script))
    assert [answer(engines["duckdb"], sql) for sql in ours] == [[(1,)], [("';",)], [(";$$;",)]]


@pytest.mark.parametrize("name", ["Plain", "two words", "ΟΔΟΣ", "İl", "a'b", "+"])
def test_a_names_word_is_found_wherever_the_name_is(name):
    for sql in (f'FROM "{name}"', f"FROM {fold_case(name)}.x", f"FROM a.{name}"):
        assert word_for(name) in words_in(sql)
