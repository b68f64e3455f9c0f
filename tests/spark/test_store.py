"""The sink's file. These tests start no Spark."""

import fcntl
import os
import stat
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import resettable_sql as rs
from resettable_sql import spark as rss
from resettable_sql.spark._store import Record, Store

VERSION_1 = Path(__file__).with_name("store_v1.parquet")
OLD, NEW = Record("query", 0, 5, b"old"), Record("query", 1, 5, b"new")


def test_a_version_1_store_stays_readable():
    assert Store(VERSION_1).read()[:3] == ("00000000-0000-4000-8000-000000000001", 7, 3)
    sketch = rss.Sink(VERSION_1, rs.Sketch("sum", capacity=1024), "k").read()
    assert sketch.estimate() == 7
    sketch.reset(["b"])
    assert sketch.estimate() == 5


def test_a_store_of_other_settings_is_refused():
    with pytest.raises(rs.InputError, match=r"sum \(capacity=1024.*card \(capacity=65536"):
        rss.Sink(VERSION_1, rs.Sketch(), "k")


def test_a_newer_store_asks_for_an_upgrade(tmp_path):
    pq.write_table(pa.table({"store_version": [2]}), tmp_path / "store")
    with pytest.raises(rs.FormatError, match=r"version 2.*Upgrade"):
        Store(tmp_path / "store").read()


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "store"
    table = pq.read_table(VERSION_1)
    for other in (pa.table({"id": [1]}), table.drop("batch_id"), pa.concat_tables([table] * 2)):
        pq.write_table(other, path)
        with pytest.raises(rs.FormatError, match="not the store of a Sink"):
            Store(path).read()


def test_damage_never_reads_as_another_record(tmp_path):
    store = Store(tmp_path / "store")
    store.write(OLD)
    whole = store.path.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    outcomes = set()
    for damaged in (b"", whole[:-1], *flipped):
        store.path.write_bytes(damaged)
        try:
            outcomes.add(store.read())
        except rs.FormatError:
            outcomes.add("refused")
    assert outcomes - {OLD} == {"refused"}


@pytest.mark.parametrize("step", [(pq, "write_table"), (os, "fsync"), (os, "replace")])
def test_a_failed_write_leaves_the_old_record(tmp_path, monkeypatch, step):
    def fail(*arguments, **options):
        raise OSError("disk full")

    store = Store(tmp_path / "store")
    store.write(OLD)
    with monkeypatch.context() as patch:
        patch.setattr(*step, fail)
        with pytest.raises(OSError, match="disk full"):
            store.write(NEW)
    assert store.read() == OLD
    assert list(tmp_path.iterdir()) == [store.path]


def test_a_draft_left_by_a_crash_is_replaced(tmp_path):
    store = Store(tmp_path / "store")
    (tmp_path / ".store.tmp").write_bytes(b"half")
    store.write(NEW)
    assert store.read() == NEW
    assert list(tmp_path.iterdir()) == [store.path]


def test_a_store_is_private_until_its_owner_shares_it(tmp_path):
    store = Store(tmp_path / "store")
    store.write(OLD)
    assert stat.S_IMODE(store.path.stat().st_mode) == 0o600
    store.path.chmod(0o640)
    store.write(NEW)
    assert stat.S_IMODE(store.path.stat().st_mode) == 0o640


def test_a_second_writer_must_wait(tmp_path):
    with (
        Store(tmp_path / "store").locked(),
        open(tmp_path / ".store.lock") as lock,
        pytest.raises(BlockingIOError),
    ):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_unusable_paths_are_refused(tmp_path):
    for path in (tmp_path.as_uri() + "/store", tmp_path, "", None):
        with pytest.raises(rs.InputError, match="as the store"):
            Store(path)
    with pytest.raises(rs.InputError, match="does not exist"):
        Store(tmp_path / "missing" / "store")
