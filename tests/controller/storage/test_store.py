"""A stored state of the release is carried over, and a damaged one is refused."""

import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from fake_switch import coflow, make_layout, running

from cofair.controller.schema.fabric_file import Layout, read_layout
from cofair.controller.storage.store import SCHEMA_VERSION, Store
from cofair.scheduler.support.errors import InputError

RELEASE = Path(__file__).parents[2] / "release" / "f5f5ce1"
LAYOUT = Layout.uniform(4)


def version(folder):
    with closing(sqlite3.connect(folder / "state.sqlite")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_released_state_is_migrated_only_when_it_is_taken_up(tmp_path):
    shutil.copy(RELEASE / "state.sqlite", tmp_path)
    layout = read_layout(RELEASE / "fabric.json")
    for wrong in ((make_layout(9), {}), (layout, {"options": {"nope": "1"}})):
        with pytest.raises(InputError, match=r"other hosts|--option: 'nope'"):
            Store(tmp_path, *wrong)
    assert version(tmp_path) == 1
    with running(layout, state=tmp_path, connect=False) as rig:
        assert rig.get("/v1/policy")["options"] == {}
        serial = rig.http.delete("/v1/coflows/etl").json["serial"]
    assert version(tmp_path) == SCHEMA_VERSION == 5
    with running(layout, state=tmp_path, connect=False) as rig:
        assert rig.get(f"/v1/coflows/etl?serial={serial}")["state"] == "withdrawn"


@pytest.mark.parametrize("classes", [3, 55])
def test_no_state_that_the_controller_wrote_is_taken_for_damaged(tmp_path, classes):
    choose, layout = random.Random(classes), make_layout(3, marking="mac", classes=classes)
    with running(layout, state=tmp_path / "live", connect=False) as rig:
        for step in range(80):
            id, roll = f"c{choose.randrange(9)}", choose.random()
            if roll < 0.5:
                flows = [(*choose.choices(range(3), k=2), choose.random() * 1e7) for _ in range(2)]
                rig.http.post("/v1/coflows", json=coflow(id, *flows, weight=choose.choice([1, 0.1])))
            elif roll < 0.8:
                rig.http.post(f"/v1/coflows/{id}/flows/{choose.randrange(2)}/done")
            elif roll < 0.9:
                rig.http.delete(f"/v1/coflows/{id}")
            else:
                rig.http.put("/v1/policy", json={"scheduler": choose.choice(["fair", "sebf", "cofair"])})
            copy = shutil.copytree(tmp_path / "live", tmp_path / str(step))
            with closing(Store(copy, layout, {})) as store:
                assert [entry.id for entry in store.load(1.0)[0].order.values()] == rig.order()
            shutil.rmtree(copy)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with running(LAYOUT, state=folder, connect=False) as rig:
        for n in range(20):
            rig.register(coflow(f"c{n}", (n % 4, 1, 1000 + n), (2, n % 3, 7777)))
        rig.done("c3")
    return (folder / "state.sqlite").read_bytes()


DAMAGES = {
    "emptied": lambda data: b"",
    "header only": lambda data: data[:100],
    "halved": lambda data: data[: len(data) // 2],
    "last bytes cut": lambda data: data[:-100],
    "last page cut": lambda data: data[:-4096],
    "last page ones": lambda data: data[:-4096] + b"\xff" * 4096,
    "second page zeros": lambda data: data[:4096] + bytes(4096) + data[8192:],
    "another size": lambda data: data.replace(b"7777.0", b"7717.0"),
    "broken JSON": lambda data: data.replace(b"7777.0", b"7777.}"),
    "not UTF-8": lambda data: data.replace(b"c17", b"c\xff7"),
    "a setting lost": lambda data: data.replace(b"next_serial", b"nest_serial"),
    "a column lost": lambda data: data.replace(b"outcome TEXT", b"outcone TEXT"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_state_is_named_with_what_to_do_and_left_alone(whole, damage, tmp_path):
    path, damaged = tmp_path / "state.sqlite", DAMAGES[damage](whole)
    path.write_bytes(damaged)
    with pytest.raises(InputError, match=r"state.sqlite is damaged .*move its folder aside"):
        Store(tmp_path, LAYOUT, {})
    assert path.read_bytes() == damaged


def test_no_flipped_byte_gives_a_traceback(whole, tmp_path):
    choose, refused = random.Random(0), 0
    used = [place for place, byte in enumerate(whole) if byte]
    for place in choose.sample(used, 300):
        (tmp_path / "state.sqlite").write_bytes(whole[:place] + choose.randbytes(1) + whole[place + 1 :])
        try:
            Store(tmp_path, LAYOUT, {}).close()
        except InputError:
            refused += 1
    assert refused > 200
