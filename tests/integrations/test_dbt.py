"""dbt-duckdb, run in this process, since each start of its command takes seconds."""

import subprocess
import sys
from contextlib import closing

import duckdb
import pytest
from dbt.adapters.duckdb.connections import DuckDBConnectionManager
from dbt.cli.main import dbtRunner
from integrations.support import block

import resettable_sql as rs

MACROS = subprocess.check_output(
    [sys.executable, "-m", "resettable_sql.integrations.dbt"], text=True
)
VIEW = "{{ config(materialized='materialized_view') }} "
TABLE = "{{ config(materialized='table') }} "


def visits(count, column="user_id", config=TABLE):
    country = "if(range < 2, 'DE', 'FR') as country"
    return f"{config} select range as {column}, {country} from range({count})"


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.write("dbt_project.yml", "name: shop\nprofile: shop\n")
        self.write("profiles.yml", block("yaml", "plugins:"))
        self.write("macros/resettable_sql.sql", MACROS)

    def write(self, name, text):
        (self.folder / name).parent.mkdir(exist_ok=True)
        (self.folder / name).write_text(text)

    def models(self, **texts):
        for name, text in texts.items():
            self.write(f"models/{name}.sql", text)

    def build(self, *options, fails=False):
        """What dbt said of each node, and its warnings."""
        events = []
        ran = dbtRunner(callbacks=[events.append]).invoke(["build", "--threads", "4", *options])
        DuckDBConnectionManager.close_all_connections()
        assert ran.exception is None
        said = {result.node.name: result.message for result in ran.result}
        assert ran.success != fails, said
        self.warnings = [e.info.msg for e in events if e.info.name == "AdapterEventWarning"]
        return said

    def __call__(self, sql):
        with closing(rs.connect(self.folder / "shop.duckdb")) as con:
            return con.execute(sql).fetchall()

    def stored(self, view, columns="users_estimate"):
        """What a client without the package reads, which is NULL unless dbt left it current."""
        with closing(duckdb.connect(self.folder / "shop.duckdb")) as con:
            return con.execute(f"SELECT {columns} FROM {view}_estimates ORDER BY ALL").fetchall()


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = Project(tmp_path)
    made.models(visits=visits(5), reach=block("jinja", "materialized_view"))
    return made


def test_models_build_twice_and_views_follow_their_rebuilt_table(project):
    total = VIEW + "select robust_card_sketch(user_id) as users from {{ ref('visits') }} -- all"
    project.models(**{f"total{i}": total for i in range(4)})
    project.models(report=TABLE + "select robust_estimate(users) as n from {{ ref('total0') }}")
    project.write(
        "models/copy.py",
        "def model(dbt, session):\n    return dbt.ref('total1').project('robust_estimate(users)')",
    )
    project.build()
    assert project.stored("reach") == [(2,), (3,)]
    project(
        "CREATE SCHEMA mine; CREATE MATERIALIZED VIEW mine.by_hand AS "
        "SELECT robust_card_sketch(user_id) AS users FROM main.visits"
    )

    project.models(visits=visits(8))
    project.build()
    assert project.stored("reach") == [(2,), (6,)]
    assert project("FROM report, copy") == [(8, 8)]

    project.models(visits=visits(9))
    project.build("--select", "visits")
    assert project.stored("total3") == [(9,)]
    assert project.stored("mine.by_hand") == [(9,)]
    project("DELETE FROM visits WHERE user_id = 0")
    assert (project.stored("reach"), project.warnings) == ([(1,), (7,)], [])


@pytest.mark.parametrize("strategy", ["delete+insert", "merge"])
def test_an_incremental_model_feeds_a_view_that_is_kept(project, strategy):
    config = f"materialized='incremental', unique_key='user_id', incremental_strategy='{strategy}'"
    project.models(visits=visits(5, config=f"{{{{ config({config}) }}}}"))
    project.build()
    project.models(visits=visits(7, config=f"{{{{ config({config}) }}}}"))
    assert project.build()["reach"] == "kept"
    assert project.stored("reach") == [(2,), (5,)]
    project.models(visits=visits(3, config=f"{{{{ config({config}) }}}}"))
    project.build("--full-refresh", "--select", "visits")
    assert project.stored("reach") == [(1,), (2,)]


def test_views_follow_their_rebuilt_lookup_table(project):
    def countries(french):
        return f"{TABLE} from (values ('DE', 'north'), ('FR', '{french}')) t(code, region)"

    joined = (
        "select region, robust_card_sketch(user_id) filter (where user_id > 0) as users "
        "from {} join {{{{ ref('countries') }}}} on code = country group by rollup (region)"
    )
    project("CREATE STREAM ads (user_id BIGINT, country TEXT)")
    project.models(regions=VIEW + joined.format("{{ ref('visits') }}"))
    project.models(seen=VIEW + joined.format("ads"))
    project.models(countries=countries("south"))
    project.build()
    project("INSERT INTO ads VALUES (1, 'FR')")
    assert project.stored("regions") == [(1,), (3,), (4,)]

    project.models(countries=countries("north"))
    project.build("--select", "countries")
    assert project.stored("regions", "region, users_estimate") == [("north", 4), (None, 4)]
    project.models(visits=visits(7))
    project.build()
    project("INSERT INTO ads VALUES (2, 'FR')")
    assert (project.stored("regions"), project.warnings) == ([(6,), (6,)], [])
    assert project.stored("seen", "region") == [("north",), ("south",), (None,)]


def test_a_view_follows_a_seed(project):
    (project.folder / "models/visits.sql").unlink()
    for users, options in [(2, []), (3, ["-s", "visits"]), (4, ["-s", "visits", "--full-refresh"])]:
        rows = "".join(f"{user},DE\n" for user in range(users))
        project.write("seeds/visits.csv", f"user_id,country\n{rows}")
        project.build(*options)
        assert project.stored("reach") == [(users,)]


def test_a_view_that_no_longer_fits_is_named_kept_and_never_stale(project):
    project.build()
    project.models(visits=visits(6, column="person"))
    project.build("--select", "visits")
    [warning] = project.warnings
    assert '"reach" could not follow' in warning
    assert project("SELECT name, state FROM robust_views") == [("reach", "untracked")]
    with pytest.raises(duckdb.BinderException, match="user_id"):
        project("FROM reach")
    project.models(reach=block("jinja", "materialized_view").replace("user_id", "person"))
    project.build()
    assert project.stored("reach") == [(2,), (4,)]


def test_a_model_that_fails_leaves_the_table_and_its_view(project):
    project.build()
    failing = "{{ config(materialized='table', post_hook='select absent') }}"
    project.models(visits=visits(9, config=failing))
    assert "absent" in project.build(fails=True)["visits"]
    project("DELETE FROM visits WHERE user_id = 0")
    assert project.stored("reach") == [(1,), (3,)]


def test_a_model_becomes_a_view_and_does_not_stop_being_one_unasked(project):
    project.models(reach=TABLE + "select 1 as users")
    project.build()
    hooked = "{{ config(post_hook='create table hooked as from {{ this }}') }}"
    project.models(reach=hooked + block("jinja", "materialized_view"))
    project.build()
    assert project("SELECT count(*) FROM hooked") == [(2,)]
    project.models(reach=TABLE + "select 1 as users")
    assert "DROP MATERIALIZED VIEW reach" in project.build(fails=True)["reach"]
    assert project.stored("reach") == [(2,), (3,)]


def test_a_view_on_a_stream_is_emptied_only_by_a_full_refresh(project):
    project("CREATE STREAM ads (user_id BIGINT)")
    seen = VIEW + "select robust_card_sketch(user_id) as users from ads"
    project.models(seen=seen)
    project.build("-s", "seen")
    project("INSERT INTO ads VALUES (1), (2)")
    project.build("-s", "seen")
    project.models(seen=f"{seen} where user_id > 1")
    assert "--full-refresh" in project.build("-s", "seen", fails=True)["seen"]
    assert project.stored("seen") == [(2,)]
    project.build("-s", "seen", "--full-refresh")
    assert project.stored("seen") == [(0,)]
