"""Every public member of SQLite's connections and cursors, raw beside wrapped."""

import sqlite3
import sys
import weakref
from contextlib import closing
from operator import attrgetter

import pytest
from twins import FILL, ROWS, TABLE, VIEW, Twins, public

import resettable_sql as rs

ERASE = "DELETE FROM t WHERE id = 1"
MODES = [{"isolation_level": None}, {"isolation_level": "DEFERRED"}]
if sys.version_info >= (3, 12):
    MODES += [{"autocommit": True}, {"autocommit": False}]


def opened(**options):
    return closing(Twins(lambda: sqlite3.connect(":memory:", **options)))


@pytest.fixture
def twins():
    with opened(isolation_level=None) as pair:
        yield pair


class Total:
    total = 0

    def step(self, value):
        self.total += value

    def inverse(self, value):
        self.total -= value

    def value(self):
        return self.total

    finalize = value


class Formatting(sqlite3.Cursor):
    """As Django's cursor."""

    def execute(self, query, parameters=()):
        return super().execute(query.replace("%s", "?"), parameters)


class Bypassing(sqlite3.Cursor):
    def execute(self, query, parameters=()):
        self.was_used = True
        return sqlite3.Cursor.execute(self, query, parameters)


def assigned(target, name, value):
    setattr(target, name, value)
    return target


def after(first, query):
    return lambda c: (first(c), c.execute(query))


def ended(end):
    def call(c):
        if not c.in_transaction:
            c.execute("BEGIN")
        c.execute(ERASE)
        end(c)
        return c.in_transaction

    return call


def inside_with(c, statement):
    with c as entered:
        c.execute(ERASE)
        c.execute(statement)
    return entered


def noted(c, script):
    seen = []
    c.create_function("note", 1, seen.append)
    c.executescript(script)
    return seen, c.in_transaction


def traced(c):
    seen = []
    c.set_trace_callback(seen.append)
    c.execute(ROWS)
    return seen[-1]


def with_handler(c, install, handler, *arguments):
    install(handler, *arguments)
    try:
        return c.execute("SELECT id + 1 FROM t").fetchall()
    finally:
        install(None, *arguments)


def through_blob(c, **options):
    with c.blobopen("t", "b", 1, **options) as blob:
        blob.write(b"x")
        return len(blob), blob.read()


def copied(c):
    with closing(sqlite3.connect(":memory:")) as target:
        c.backup(target, pages=1)
        return target.execute(ROWS).fetchall()


def restored(c):
    image = c.serialize()
    c.execute(ERASE)
    c.commit()
    c.rollback()
    c.deserialize(image)
    return c.execute(ROWS)


# For connections and cursors alike.
STATEMENTS = {
    "execute": [
        lambda c: c.execute(ROWS),
        lambda c: c.execute(""),
        lambda c: c.execute(ERASE),
        lambda c: c.execute(f"{ERASE} RETURNING k"),
        lambda c: c.execute("UPDATE t SET k = :k WHERE id > :id", {"k": 5, "id": 1}),
        lambda c: c.execute("REPLACE INTO t VALUES (?, ?, NULL)", (1, 20)),
        lambda c: c.execute("INSERT INTO t VALUES (1, 1, NULL)"),
        lambda c: c.execute("DELETE FROM t WHERE id = ?", ()),
        lambda c: c.execute("DELETE FROM t WHERE id = ?", 5),
        lambda c: c.execute("DELETE FROM t WHERE missing"),
        lambda c: c.execute("SELECT 1\0"),
        lambda c: c.execute(5),
    ],
    "executemany": [
        lambda c: c.executemany("INSERT INTO t (k) VALUES (?)", ([k] for k in range(3))),
        lambda c: c.executemany("DELETE FROM t WHERE id = ?", iter([[1], [2], [9]])),
        lambda c: c.executemany("DELETE FROM t WHERE id = ?", []),
        lambda c: c.executemany("DELETE FROM t WHERE id = ?", [[1], [2, 3]]),
        lambda c: c.executemany("SELECT ?", [[1]]),
    ],
    "executescript": [
        lambda c: c.executescript(f"{ERASE}; INSERT INTO t (k) VALUES (7); -- done").fetchall(),
        lambda c: c.executescript(f"{ERASE}; SELECT missing; DELETE FROM t"),
        lambda c: c.executescript(f"SAVEPOINT a; {ERASE}; ROLLBACK TO a").fetchall(),
        lambda c: (c.execute(ERASE).rowcount, c.executescript("").fetchall()),
        lambda c: c.executescript(b"SELECT 1"),
    ],
}
CONNECTION = STATEMENTS | {
    "executescript": [
        *STATEMENTS["executescript"],
        lambda c: noted(c, "SELECT note(id) FROM t; SELECT note(k) FROM t;"),
    ],
    "cursor": [
        lambda c: c.cursor(),
        lambda c: c.cursor(factory=sqlite3.Cursor).execute(ERASE),
        lambda c: c.cursor(Formatting).execute("DELETE FROM t WHERE id = %s RETURNING k", [1]),
        lambda c: c.cursor(Bypassing).execute(ERASE).was_used,
        lambda c: isinstance(c.cursor(Formatting), Formatting),
        lambda c: c.cursor(lambda raw: assigned(sqlite3.Cursor(raw), "arraysize", 4)).arraysize,
        lambda c: c.cursor(lambda raw: 5),
    ],
    "commit": [ended(lambda c: c.commit())],
    "rollback": [ended(lambda c: c.rollback())],
    "__enter__": [lambda c: inside_with(c, ROWS), lambda c: inside_with(c, "SELECT missing")],
    "in_transaction": [lambda c: (c.in_transaction, c.execute(ERASE), c.in_transaction)],
    "isolation_level": [
        ended(lambda c: setattr(c, "isolation_level", None)),
        lambda c: assigned(c, "isolation_level", "IMMEDIATE").isolation_level,
        lambda c: setattr(c, "isolation_level", "SOON"),
    ],
    "autocommit": [
        ended(lambda c: setattr(c, "autocommit", True)),
        lambda c: assigned(c, "autocommit", False).in_transaction,
    ],
    "row_factory": [
        lambda c: list(assigned(c, "row_factory", lambda *_: None).execute(ROWS)),
        lambda c: list(assigned(c, "row_factory", lambda *_: None).execute(f"{ERASE} RETURNING k")),
        lambda c: dict(assigned(c, "row_factory", sqlite3.Row).execute(ROWS).fetchone()),
        lambda c: assigned(c, "row_factory", sqlite3.Row).row_factory,
        lambda c: assigned(c, "row_factory", lambda cur, _: cur.description).execute(ROWS),
    ],
    "text_factory": [
        lambda c: assigned(c, "text_factory", bytes).execute(f"{ERASE} RETURNING 'é'"),
        lambda c: c.text_factory,
    ],
    "total_changes": [
        # It counts what triggers write, so only its growth on another table can be the same.
        lambda c: (
            c.execute("CREATE TABLE u (a)"),
            -c.total_changes + (c.execute("INSERT INTO u VALUES (1)") and c.total_changes),
        ),
        lambda c: setattr(c, "total_changes", 0),
    ],
    "create_function": [
        after(lambda c: c.create_function("f", 1, abs), "DELETE FROM t WHERE f(-id) = 1"),
        after(lambda c: c.create_function("f", 0, lambda: 1 / 0), "DELETE FROM t WHERE f()"),
    ],
    "create_aggregate": [after(lambda c: c.create_aggregate("f", 1, Total), "SELECT f(k) FROM t")],
    "create_window_function": [
        after(lambda c: c.create_window_function("f", 1, Total), "SELECT f(k) OVER () FROM t")
    ],
    "create_collation": [
        after(lambda c: c.create_collation("same", lambda *_: 0), "SELECT 'a' = 'b' COLLATE same")
    ],
    "set_authorizer": [lambda c: with_handler(c, c.set_authorizer, lambda *_: sqlite3.SQLITE_DENY)],
    "set_progress_handler": [lambda c: with_handler(c, c.set_progress_handler, lambda: 1, 1)],
    "set_trace_callback": [traced],
    "interrupt": [lambda c: (c.execute(ROWS), c.interrupt())],
    "getlimit": [lambda c: c.getlimit(sqlite3.SQLITE_LIMIT_COLUMN)],
    "setlimit": [after(lambda c: c.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0), "ATTACH '' AS a")],
    "getconfig": [lambda c: c.getconfig(sqlite3.SQLITE_DBCONFIG_ENABLE_FKEY)],
    "setconfig": [
        after(lambda c: c.setconfig(sqlite3.SQLITE_DBCONFIG_ENABLE_FKEY), "PRAGMA foreign_keys")
    ],
    "enable_load_extension": [lambda c: c.enable_load_extension(False)],
    "load_extension": [lambda c: c.load_extension("missing")],
    "blobopen": [
        through_blob,
        lambda c: through_blob(c, readonly=True),
        lambda c: c.blobopen("t", "missing", 1),
        lambda c: c.blobopen("t", "k", 1),
        lambda c: c.blobopen("t", "b", 1, name="missing"),
        lambda c: c.blobopen(5, "b", 1),
    ],
    "backup": [copied, lambda c: c.backup(c), lambda c: c.backup(None)],
    "serialize": [lambda c: c.serialize()[:16], lambda c: c.serialize(name="missing")],
    "deserialize": [restored, lambda c: c.deserialize(5)],
    "iterdump": [lambda c: [line for line in c.iterdump() if line.startswith('INSERT INTO "t"')]],
    "close": [],  # test_a_closed_connection
}
ERRORS = {name for name in public(sqlite3) if name.endswith(("Error", "Warning"))}
CONNECTION |= {name: [attrgetter(name)] for name in sorted(ERRORS)}
RESULTS = (ROWS, "DELETE FROM t RETURNING id", ERASE)


def on_results(read):
    return [lambda c, query=query: read(c.execute(query)) for query in RESULTS]


CURSOR = STATEMENTS | {
    "fetchone": on_results(lambda c: [c.fetchone() for _ in range(4)]),
    "fetchmany": [
        *on_results(lambda c: (c.fetchmany(), c.fetchmany(size=1), c.fetchmany(5))),
        *on_results(lambda c: c.fetchmany(0)),
        *on_results(lambda c: c.fetchmany(-1)),
        *on_results(lambda c: c.fetchmany("2")),
    ],
    "fetchall": on_results(lambda c: (c.fetchone(), c.fetchall(), c.fetchall())),
    "__next__": on_results(lambda c: (iter(c) is c, next(c), list(c))),
    "arraysize": on_results(lambda c: assigned(c, "arraysize", 2).fetchmany()),
    "close": on_results(lambda c: (c.close(), c.fetchone())),
    "connection": [lambda c: c.connection.execute(ERASE).rowcount],
    "description": on_results(lambda c: (c.description, c.execute(ERASE).description)),
    "rowcount": on_results(lambda c: (c.fetchall(), c.rowcount, c.execute(ROWS).rowcount)),
    "lastrowid": [lambda c: c.execute("REPLACE INTO t (id) VALUES (2)").lastrowid],
    "row_factory": [lambda c: list(assigned(c, "row_factory", lambda *_: None).execute(ROWS))],
    "setinputsizes": [lambda c: c.setinputsizes([1])],
    "setoutputsize": [lambda c: c.setoutputsize(1)],
}


def on_a_cursor(call):
    def run(con):
        cursor = con.cursor()
        result = call(cursor)
        return result is cursor, result

    return run


CALLS = {f"{name}-{i}": call for name in CONNECTION for i, call in enumerate(CONNECTION[name])}
CALLS |= {
    f"cursor.{name}-{i}": on_a_cursor(call)
    for name in CURSOR
    for i, call in enumerate(CURSOR[name])
}
BY_MODE = ("execute", "commit", "rollback", "__enter__", "in_transaction", "isolation_level")
BY_MODE += ("autocommit", "blobopen", "deserialize")


def test_every_member_has_been_looked_at():
    """A new member is forwarded unseen. If it takes SQL or writes rows, route it. Then list it."""
    assert public(sqlite3.Connection) - set(CONNECTION) == set()
    assert public(sqlite3.Cursor) - set(CURSOR) == set()


@pytest.mark.parametrize(
    ("name", "mode"),
    [(name, mode) for name in CALLS for mode in (MODES if name.startswith(BY_MODE) else [{}])],
    ids=str,
)
def test_the_same_result_or_the_same_error(name, mode):
    with opened(**mode) as twins:
        twins.agree(CALLS[name])
        twins.agree(lambda con: con.in_transaction)
        for con in twins:
            con.row_factory = None
        twins.check_tables()


def test_a_closed_connection(twins):
    twins.close()
    for name in CONNECTION.keys() - {"close"}:
        twins.agree(CONNECTION[name][0])
    twins.agree(lambda con: con.close())


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize(
    "commit",
    [
        lambda c: c.commit(),
        lambda c: c.__exit__(None, None, None),
        lambda c: c.cursor().connection.commit(),
        lambda c: c.executescript(""),
        lambda c: setattr(c, "isolation_level", None),
        lambda c: setattr(c, "autocommit", True),
    ],
    ids=["commit", "with", "cursor", "executescript", "isolation_level", "autocommit"],
)
def test_every_way_to_commit_folds_an_erasure(commit, mode):
    with opened(**mode) as twins:
        twins.agree(ended(commit))
        twins.agree(lambda con: (con.execute("ROLLBACK") if con.in_transaction else 0) and None)
        [(keys,)] = twins.raw.execute("SELECT count(DISTINCT k) FROM t")
        assert twins.stored() == keys


@pytest.mark.parametrize("factory", [sqlite3.Cursor, Formatting, Bypassing])
def test_a_cursor_of_any_class_is_routed(twins, factory):
    cursor = twins.wrapped.cursor(factory=factory)
    cursor.execute("CREATE STREAM e (k INTEGER)")
    cursor.execute("CREATE MATERIALIZED VIEW w AS SELECT robust_card_sketch(k) AS s FROM e")
    assert cursor.executemany("INSERT INTO e VALUES (?)", [[1], [2]]).rowcount == 2
    assert cursor.execute("SELECT s_estimate FROM w_estimates").fetchall() == [(2,)]


def test_executemany_runs_each_row_as_it_comes(twins):
    twins.agree(lambda c: c.executemany("DELETE FROM t WHERE id = ?", ([1 // i] for i in (1, 0))))
    twins.check_tables()


def test_changes_counts_the_users_statement(twins):
    twins.agree(after(lambda c: c.execute("DELETE FROM t"), "SELECT changes()"))


@pytest.mark.parametrize("way", ["backup", "deserialize"])
def test_a_database_that_is_copied_in_brings_its_views(twins, way):
    twins.wrapped.execute("CREATE STREAM e (k INTEGER)")
    with closing(rs.connect(engine="sqlite")) as target:
        target.execute("SELECT 1")
        if way == "backup":
            twins.wrapped.backup(target)
        else:
            target.deserialize(twins.wrapped.serialize())
        assert target.execute("INSERT INTO e VALUES (1)").rowcount == 1
        target.execute(ERASE)
        assert target.raw.execute("SELECT s_estimate FROM v_estimates").fetchall() == [(1,)]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT robust_card_sketch(b) AS s FROM t",
        "SELECT b, robust_card_sketch(k) AS s FROM t GROUP BY b",
        "SELECT robust_sum_sketch(k, instr(b, 'c')) AS s FROM t",
        "SELECT robust_card_sketch(k) AS s FROM t WHERE B IS NOT x'00'",
        "SELECT robust_card_sketch(derived) AS s FROM t",
    ],
)
def test_a_blob_that_a_view_depends_on_can_only_be_read(twins, query):
    con = twins.wrapped
    if "derived" in query:
        for one in twins:
            one.execute("ALTER TABLE t ADD COLUMN derived AS (hex(b))")
        if twins.agree(lambda one: one.blobopen("t", "b", 1).close()):
            pytest.skip("this SQLite opens no BLOB beside a generated column")
    con.execute(f"CREATE MATERIALIZED VIEW w AS {query}")
    with con.blobopen("T", "b", 1, name="MAIN") as blob:
        assert (len(blob), blob[0], blob.read()) == (3, ord("a"), b"abc")
        with pytest.raises(rs.StatementError, match=r"view w depends on t\.b.*Use UPDATE"):
            blob.write(b"x")
        with pytest.raises(rs.StatementError, match="Use UPDATE"):
            blob[0] = 0
    twins.agree(lambda con: con.execute("SELECT b FROM t"))


@pytest.mark.parametrize("begin", ["", "BEGIN"])
def test_no_view_is_made_behind_an_open_blob(twins, begin):
    con = twins.wrapped
    con.execute(begin)
    with con.blobopen("t", "b", 1), pytest.raises((rs.Error, sqlite3.Error), match="in progress"):
        con.execute("CREATE MATERIALIZED VIEW w AS SELECT robust_card_sketch(b) AS s FROM t")


def test_reading_a_view_keeps_an_unfinished_write(twins):
    def call(con):
        con.execute("INSERT INTO t (k) VALUES (30)")
        with con.blobopen("t", "b", 1) as blob:
            blob.write(b"x")
            if con is twins.wrapped:
                assert con.execute("SELECT robust_estimate(s) FROM v").fetchall() == [(3,)]
            blob.write(b"y")

    assert twins.agree(call) is None
    twins.check_tables()


def test_reading_a_view_keeps_a_half_read_insert(twins):
    con = twins.wrapped
    con.executescript("CREATE TABLE u (a); INSERT INTO t (k) VALUES (30)")
    unfinished = con.execute("INSERT INTO u VALUES (1), (2) RETURNING a")
    assert con.execute("SELECT robust_estimate(s) FROM v").fetchall() == [(3,)]
    assert unfinished.fetchall() == con.execute("SELECT a FROM u").fetchall() == [(1,), (2,)]


@pytest.mark.parametrize("method", ["execute", "executescript"])
def test_a_forgotten_cursor_is_freed_at_once(twins, method):
    cursor = weakref.ref(getattr(twins.wrapped, method)(f"{ERASE} RETURNING k"))
    assert cursor() is None


def test_connect_takes_the_engines_options(tmp_path):
    class Own(sqlite3.Connection):
        def answer(self):
            return 42

    path = tmp_path / "a b.db"
    with closing(
        rs.connect(path, engine="sqlite", factory=Own, isolation_level="", timeout=2)
    ) as con:
        con.executescript(f"{TABLE}; {VIEW}")
        assert con.execute("PRAGMA busy_timeout").fetchall() == [(2000,)]
        con.execute(FILL, [None])
        assert (con.answer(), con.in_transaction) == (42, True)
    address = f"{path.as_uri()}?cache=private"
    with closing(rs.connect(address, engine="sqlite", uri=True, read_only=True)) as con:
        assert con.execute("SELECT s_estimate FROM v_estimates").fetchall() == [(0,)]
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            con.execute(FILL, [None])
