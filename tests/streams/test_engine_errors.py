"""No function or cast that an engine lists can make a DELETE fail for sampled keys alone."""

import itertools
import sqlite3

import duckdb
from streams.support import ERRORS, rolled_back, sample, sampled

from resettable_sql._engines.duck import plans
from resettable_sql._engines.duck.screening import try_catches_all

# Each type takes those of these that it can.
TEXTS = ["", "0", "-1", "3", "x", "é\\", "%", "nan", "infinity", "-infinity", "\\xFF", '"1x"', "{}"]
TEXTS += ["[1, x]", "[é]", "{a: é}", "10:00", "1 day", "2020-01-01 00:00:00 nowhere", "POINT(1 2)"]
TEXTS += ["2020-01-01", "00000000-0000-0000-0000-000000000001"]
TEXTS += [str(sign * 2**bits - (sign > 0)) for bits in (7, 31, 63, 127) for sign in (1, -1)]
TEXTS += ["1e308", "9" * 38, str(2**128 - 1), "5881580-07-10", "294247-01-10", "290309-12-22 (BC)"]
COMPOUND = {
    "LIST": "INTEGER[]",
    "ARRAY": "INTEGER[2]",
    "MAP": "MAP(TEXT, TEXT)",
    "ENUM": "ENUM('x')",
}
COMPOUND |= {
    "STRUCT": "STRUCT(a TEXT)",
    "UNION": "UNION(a TEXT, b INTEGER)",
    "DECIMAL": "DECIMAL(38)",
}
GOES_ON = "the transaction goes on"


class Sweep:
    """Runs expressions inside TRY on awkward values, in a database that it may lose."""

    def __init__(self):
        self.escaped = {}
        self.open()
        listed = "SELECT DISTINCT logical_type FROM duckdb_types() ORDER BY 1"
        names = [n for (n,) in self.rows(listed) if n not in ("NULL", "TYPE", "TUPLE")]
        self.types = [*(COMPOUND.get(name, name) for name in names), "JSON", "TEXT[]"]

    def open(self):
        self.con, self.tables = duckdb.connect(config={"threads": 1}), {}

    def rows(self, query, values=None):
        return self.con.execute(query, values).fetchall()

    def table(self, sql_type):
        if sql_type not in self.tables:
            name = f"t{len(self.tables)}"
            # This cast of a date with a zone is itself one that TRY does not hold.
            texts = [t for t in TEXTS if "nowhere" not in t or sql_type in ("VARCHAR", "JSON")]
            values = f"SELECT TRY_CAST(t AS {sql_type}) AS v, t FROM unnest($texts) AS u(t)"
            self.rows(f"CREATE TABLE {name} AS FROM ({values}) WHERE v NOT NULL", {"texts": texts})
            self.tables[sql_type] = name
        return self.tables[sql_type]

    def source(self, types):
        return ", ".join(f"{self.table(t)} AS a{i}" for i, t in enumerate(types))

    def is_plain(self, expression, source):
        return try_catches_all(plans.bound(self.rows, expression, source)[0])

    def run(self, template, types):
        """If an error gets past TRY, note whether the expression would run in the session."""
        expression = template.format(*(f"a{i}.v" for i in range(len(types))))
        try:
            self.rows(f"SELECT count(TRY({expression})) FROM {self.source(types)}")
        except (duckdb.BinderException, duckdb.ParserException, duckdb.CatalogException):
            pass
        except (duckdb.Error, UnicodeError) as error:
            if isinstance(error, duckdb.InternalException | duckdb.FatalException):
                self.open()
            self.escaped[template, tuple(types)] = self.is_plain(expression, self.source(types))


def overloads(sweep):
    listed = sweep.rows(
        "SELECT DISTINCT function_name, parameter_types FROM duckdb_functions() WHERE "
        "function_type = 'scalar' AND stability <> 'VOLATILE' AND function_name[:2] <> '__' "
        "AND len(parameter_types) BETWEEN 1 AND 3 ORDER BY ALL"
    )
    for name, parameters in listed:
        generic = {"ANY": "VARCHAR", "T": "VARCHAR", "ANY[]": "TEXT[]", "T[]": "TEXT[]"}
        types = [(generic | COMPOUND).get(parameter, parameter) for parameter in parameters]
        if set(types) <= set(sweep.types):
            yield f'"{name}"({", ".join(["{}"] * len(types))})', types


def test_try_catches_every_error_of_the_casts_that_run_in_the_session():
    sweep = Sweep()
    for source, target in itertools.product(sweep.types, repeat=2):
        sweep.run(f"CAST({{}} AS {target})", [source])
    assert ("CAST({} AS BIT)", ("JSON",)) in sweep.escaped
    assert [cast for cast, is_plain in sweep.escaped.items() if is_plain] == []


def test_try_catches_every_error_of_the_functions_that_run_in_the_session():
    sweep, plain = Sweep(), 0
    for template, types in overloads(sweep):
        call = template.format(*(f"a{i}.v" for i in range(len(types))))
        try:
            if sweep.is_plain(call, sweep.source(types)):
                plain += 1
                sweep.run(template, types)
        except duckdb.BinderException:
            pass
    assert plain > 80
    assert sweep.escaped == {}


def shown(db, trap, key):
    with rolled_back(db):
        try:
            db(f"DELETE FROM s WHERE CASE WHEN k = {key} THEN ({trap}) IS NULL ELSE false END")
        except (*ERRORS, UnicodeError) as error:
            return str(error).replace(str(key), "?")
        return db.value("SELECT $text", {"text": GOES_ON})


def in_and_out(db):
    sampled(db, "a")
    held = set(sample(db))
    return max(held), max(set(range(4000)) - held)


def test_errors_that_get_past_try(duck):
    """One of each class. A made-up row does not set them off, so each reaches the sample."""
    keys = in_and_out(duck)
    for trap in (
        "to_json(CASE WHEN k > 1 THEN k || 'x' END)::BIT",
        "'a' LIKE 'a' ESCAPE repeat('x', k % 5000)",
        "variant_bytes_to_variant(CASE WHEN k > 1 THEN ''::BLOB END)",
    ):
        assert shown(duck, trap, keys[0]) == shown(duck, trap, keys[1]) == GOES_ON, trap


def test_every_function_of_sqlite(lite):
    keys = in_and_out(lite)
    listed = "SELECT DISTINCT name, narg FROM pragma_function_list WHERE builtin AND type = 's'"
    # Each is NULL on the row of NULLs, so that it fails only on a key.
    awkward = ["char(55296) || k", "k - k - 9223372036854775807 - 1", "'[' || k - k || ']'"]
    awkward += ["CAST(x'ff' || k AS BLOB)", "k + 2000000000", "substr('{}', 1 + k - k)"]
    traps = {}
    for name, count in lite(listed):
        for size in [count] if count >= 0 else [1, 2, 3]:
            for arguments in itertools.product(awkward, repeat=size):
                call = f"`{name}`({', '.join(arguments)})"
                try:
                    if name != "randomblob":
                        lite.raw(f"SELECT typeof({call}) FROM (SELECT 7 AS k)")
                except (sqlite3.Error, UnicodeError) as error:
                    traps.setdefault((name, type(error), str(error)[:12]), call)
    assert len(traps) > 20
    for trap in traps.values():
        assert shown(lite, trap, keys[0]) == shown(lite, trap, keys[1]), trap
