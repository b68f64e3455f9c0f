"""The manual's examples, as printed and with the other engine's name put in."""

import runpy

import pytest
from integrations.support import block

pytestmark = pytest.mark.parametrize("engine", ["duckdb", "sqlite"])


def run(holding, engine, folder):
    (folder / "recipe.py").write_text(block("python", holding).replace("duckdb", engine))
    return runpy.run_path(str(folder / "recipe.py"))


def test_sqlalchemy(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("create_engine", engine, tmp_path)["engine"].name == engine


def test_ibis(engine, tmp_path):
    names = run("import ibis", engine, tmp_path)
    db, rows = names["db"], names["ibis"].memtable({"user_id": [7, 8]})
    db.raw_sql("DELETE FROM visits WHERE user_id = 2; CREATE STREAM ads (user_id BIGINT)")
    db.raw_sql("CREATE MATERIALIZED VIEW seen AS SELECT robust_card_sketch(user_id) s FROM ads")
    db.insert("ads", rows)
    assert db.table("reach_estimates").execute().users_estimate.tolist() == [2]
    assert db.table("seen_estimates").to_polars()["s_estimate"].to_list() == [2]


def test_marimo(engine, tmp_path):
    _, defined = run("import marimo", engine, tmp_path)["app"].run()
    assert defined["figures"].rows() == [(2,)]
