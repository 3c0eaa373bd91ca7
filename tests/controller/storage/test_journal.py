"""The journal says what the switch was told, through restarts and failures."""

import json
import time
from pathlib import Path

from fake_switch import coflow, running

MB = 1_000_000


def decisions(path):
    lines = [json.loads(line) for line in path.read_text().splitlines() if line.endswith("}")]
    return [(line["time"], {port: (a, b) for port, a, b in line["classes"]}) for line in lines]


def standing(path):
    classes = {port: pair for _, made in decisions(path) for port, pair in made.items()}
    return {port: pair for port, pair in classes.items() if pair != (0, 0)}


def on_switch(rig):
    flows = [flow for live in rig.get("/v1/coflows") for flow in live["flows"]]
    return {flow["tcp_port"]: pair for flow in flows if (pair := rig.switch.classes(flow)) != (0, 0)}


def test_each_change_of_classes_is_recorded_with_its_time(tmp_path):
    path = tmp_path / "journal"
    with running(journal=path, scheduler="sebf") as rig:
        times = [time.time()]
        for step in (
            lambda: rig.register(coflow("big", (0, 1, 9 * MB))),
            lambda: rig.register(coflow("small", (0, 2, MB))),
            lambda: rig.http.put("/v1/policy", json={"scheduler": "fair"}),
            lambda: rig.done("small"),
            lambda: rig.http.delete("/v1/coflows/big"),
        ):
            step()
            times.append(time.time())
            assert standing(path) == on_switch(rig)
    when, what = zip(*decisions(path), strict=True)
    big, small = 10_000, 10_001
    assert what == (
        {big: (1, 1)},
        {big: (2, 1), small: (1, 1)},
        {big: (1, 1)},
        {small: (0, 0)},
        {big: (0, 0)},
    )
    assert all(times[n] <= moment <= times[n + 1] for n, moment in enumerate(when))


def test_a_restart_records_the_decision_that_a_kill_cut_short(tmp_path):
    path = tmp_path / "journal"
    for last_step in (lambda: rig.register(coflow("small", (0, 2, MB))), lambda: rig.done("small")):
        with running(journal=path, state=tmp_path, scheduler="sebf") as rig:
            rig.http.post("/v1/coflows", json=coflow("big", (0, 1, 9 * MB)))
            last_step()
            installed = on_switch(rig)
        path.write_bytes(path.read_bytes()[:-9])
        assert standing(path) != installed
        with running(journal=path, state=tmp_path, switch=rig.switch) as rig:
            assert standing(path) == on_switch(rig) != {}


def test_a_change_that_is_not_stored_is_not_recorded(tmp_path):
    path = tmp_path / "journal"
    with running(journal=path, state=tmp_path, scheduler="sebf") as rig:
        rig.register(coflow("big", (0, 1, 9 * MB)))
        rig.core.store._db.execute("PRAGMA query_only = ON")
        rig.register(coflow("small", (0, 2, MB)), 503)
        assert [made for _, made in decisions(path)] == [{10_000: (1, 1)}] * 2
        rig.core.store._db.execute("PRAGMA query_only = OFF")
        rig.register(coflow("small", (0, 2, MB)))
        assert standing(path) == on_switch(rig) == {10_000: (2, 1), 10_001: (1, 1)}


def test_a_journal_that_cannot_be_written_is_reported_and_stops_nothing():
    with running(journal=Path("/dev/full")) as rig:
        assert rig.register(coflow("a", (0, 1, MB)))["installed"]
        assert rig.get("/healthz")["problems"] == ["cannot write the journal: No space left on device"]
        assert rig.metric("cofair_internal_errors_total") >= 1
