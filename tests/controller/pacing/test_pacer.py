"""The pacer's real queues, under a stock TCP."""

import json

import pytest
from jobs import RATE, job, jobs

from cofair.controller.pacing.pacer import Pacer
from cofair.controller.schema.fabric_file import Layout
from cofair.experiments import SwitchSpec, Testbed, submit

pytestmark = pytest.mark.testbed

SPEC = SwitchSpec.uniform(1, RATE, classes=7, tcp="cubic", buffer=10)


def test_a_paced_flow_has_the_buffer_of_any_other_and_its_drops_are_counted():
    with Testbed(SPEC) as bed:
        [run] = submit(jobs(job("a", 0, 0, 1)), bed.api, scheduler="varys", remedies="none").runs
        qdiscs = json.loads(bed.run(["tc", "-json", "-s", "qdisc", "show", "dev", "in0", "invisible"]))
    [gate] = [qdisc for qdisc in qdiscs if qdisc["kind"] == "tbf"]
    [queue] = [qdisc for qdisc in qdiscs if qdisc.get("parent", "").startswith(gate["handle"])]
    assert queue["options"]["limit"] == 10 * SPEC.frame_bytes
    assert 0 < gate["drops"] <= run.transport.drops
    # The frames with which the pacer wakes a device are no loss.
    assert {check.name: check.value for check in run.evidence}["drops outside the queues"] == 0


@pytest.mark.parametrize("tcp", ["ideal", "cubic"])
def test_headers_are_not_taken_for_payload(monkeypatch, tcp):
    spec = SwitchSpec.uniform(1, RATE, tcp=tcp)
    layout = spec.layout()
    layout["ports"][0]["pacer"] = "lo"  # a device that exists; no command reaches it
    counted = iter([(0, 0), (100 * spec.frame_bytes, 100)])
    monkeypatch.setattr("cofair.controller.pacing.pacer.class_counters", lambda *_: next(counted))
    monkeypatch.setattr(Pacer, "_run", lambda self, commands: "class htb 1:fffe root")
    with Pacer(Layout.model_validate(layout)) as pacer:
        pacer.apply({(0, 5001): RATE})
        assert pacer.released(0, 5001) == 100 * spec.mss
