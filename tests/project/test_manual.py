"""The manual's examples run and give what they say, and it names all that is public."""

import re
from pathlib import Path

import pytest

import resettable_sql as rs
from resettable_sql._functions import AGGREGATES, FUNCTIONS, aggregate_name

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def shown(value):
    return "NULL" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


# The tests of those tools run the last two.
RUN_APART = ("README.md", "docs/spark.md", "docs/integrations.md")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p not in RUN_APART])
def test_python_examples(page, tmp_path, monkeypatch):
    """Each asserts what it says."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)


@pytest.mark.parametrize("engine", ["duckdb", "sqlite"])
def test_the_readme_prints_what_it_says(engine, capsys):
    program = "".join(blocks("README.md", "python"))
    exec(program.replace('engine="duckdb"', f'engine="{engine}"'), names := {})
    assert engine in repr(names["con"])
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", program)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sql")])
def test_sql_examples(db, page, monkeypatch):
    monkeypatch.chdir(db.folder)
    other_engine, checked = "-- SQLite" if db.is_duck else "-- DuckDB", 0
    for block in blocks(page, "sql"):
        if block.startswith(other_engine):
            continue
        script, _, gives = block.partition("-- gives:")
        rows = db(script)
        if gives:
            expected = " ".join(gives.replace("--", "").split())
            assert ", ".join(" ".join(map(shown, row)) for row in rows) == expected
            checked += 1
    assert checked


def test_the_recipe_for_erasure_clears_the_files(db, monkeypatch):
    monkeypatch.chdir(db.folder)
    if not db.is_duck:
        db("PRAGMA journal_mode = WAL; PRAGMA secure_delete = OFF")
    db("CREATE TABLE t (k TEXT)")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM t")
    db("INSERT INTO t VALUES ('erase-me'), ('kept'); DELETE FROM t WHERE k = 'erase-me'")

    def traces(pattern):
        return sum(path.read_bytes().count(b"erase-me") for path in db.folder.glob(pattern))

    assert traces("data.*")
    label = "-- DuckDB" if db.is_duck else "-- SQLite"
    [recipe] = [block for block in blocks("docs/views.md", "sql") if block.startswith(label)]
    db(recipe)
    if db.is_duck:
        db.path = db.folder / "clean.duckdb"
    db.reopen()
    db.con.sync()
    assert not traces(f"{db.path.name}*")
    assert db("SELECT state, s_estimate FROM robust_views, v_estimates") == [("current", 1)]


def test_the_reference_has_every_function():
    names = {function.name for function in FUNCTIONS} | set(map(aggregate_name, AGGREGATES))
    assert set(re.findall(r"`(robust_\w+)\(", PAGES["docs/sql.md"])) == names


def test_the_python_page_has_every_public_name():
    members = {name for kind in (rs.Connection, rs.Sketch) for name in dir(kind) if name[0] != "_"}
    named = set(re.findall(r"`(?:\w+\.)?(\w+)", PAGES["docs/python.md"]))
    assert (members | set(rs.__all__)) - named == set()


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"({page})" not in PAGES["README.md"]] == ["README.md"]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", PAGES[page]):
        path = (ROOT / page).parent / (target or Path(page).name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
