"""A first start that fails, at whatever point, leaves a folder in which the next one succeeds."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from fake_switch import coflow, files_limited_to, make_layout, running

from cofair.controller.storage.store import Store
from cofair.scheduler.support.errors import InputError

LAYOUT = make_layout()


def live_at_next_start(folder):
    with closing(Store(folder, LAYOUT, {})) as store:
        live = len(store.load(1.0)[0].ledger.live)
    assert [path.name for path in folder.iterdir()] == ["state.sqlite"]
    return live


@pytest.mark.parametrize("room", [0, 100, 4096, 10_000])
def test_a_first_start_on_a_full_disk_does_not_block_the_next(tmp_path, room):
    with pytest.raises(InputError, match=r"cannot keep the state in .*disk"), files_limited_to(room):
        Store(tmp_path, LAYOUT, {})
    assert live_at_next_start(tmp_path) == 0


def test_a_first_start_that_is_killed_does_not_block_the_next(tmp_path, monkeypatch):
    """A copy of the folder before each statement is what a kill at that point would leave."""
    left, connect = [], sqlite3.connect

    def copy_folder(statement):
        left.append(shutil.copytree(tmp_path / "new", tmp_path / str(len(left))))

    def traced(*arguments, **options):
        database = connect(*arguments, **options)
        copy_folder("")
        database.set_trace_callback(copy_folder)
        return database

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", traced)
        Store(tmp_path / "new", LAYOUT, {}).close()
    assert len(left) > 20
    assert {live_at_next_start(folder) for folder in left} == {0}


def test_the_log_of_a_deleted_state_is_not_applied_to_the_new_one(tmp_path):
    with running(state=tmp_path / "live", connect=False) as rig:
        rig.register(coflow("old", (0, 1, 1e6)))
        killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    (killed / "state.sqlite").unlink()
    assert live_at_next_start(killed) == 0
