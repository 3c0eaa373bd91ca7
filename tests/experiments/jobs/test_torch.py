"""The torch hook, with the real PyTorch in a Python that has no cofair."""

import os
import signal
from collections import defaultdict
from pathlib import Path

import pytest
from duplex import EXAMPLES, assert_nothing_is_left, printed_json, run_job, start_job, without_hook
from processes import descendants, is_running
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed
from cofair.workloads import read_workload

pytestmark = [pytest.mark.testbed, pytest.mark.apps]

COLLECTIVES = Path(__file__).with_name("programs") / "collectives.py"
HOOKED = ["--hook", "torch"]


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec.uniform(3, 5e6, duplex=True)) as bed:
        yield bed


def test_each_collective_registers_what_it_sends_and_no_result_changes(bed, apps_python, tmp_path):
    """With three ranks, a hook that divided the gradients its own way would round them differently."""
    hooked = run_job(bed, apps_python, COLLECTIVES, flags=[*HOOKED, "--record", tmp_path / "job.json"])
    plain = run_job(bed, *without_hook(apps_python, COLLECTIVES))
    assert (hooked.returncode, plain.returncode) == (0, 0), hooked.stderr + plain.stderr
    assert "cofair: warning" not in hooked.stderr

    def results(done):
        return {line["rank"]: line for line in printed_json(done.stdout) if "digest" in line}

    assert results(hooked) == results(plain)
    assert [line["own_hook_calls"] for line in results(hooked).values()] == [1, 1, 1]

    steps = defaultdict(list)
    for line in printed_json(hooked.stdout):
        steps[line["rank"]] += [line] if "step" in line else []
    recorded = read_workload(tmp_path / "job.json")
    assert len(recorded) == len(steps[0]) == 16
    for index, lines in enumerate(zip(*steps.values(), strict=True)):
        coflow = recorded.coflow(index)
        sent = {(int(src), one["rank"]): n for one in lines for src, n in one["from"].items() if n > 5000}
        assert lines[0]["step"] in coflow.id
        assert {(src, dst): size for src, dst, size in coflow.flows} == pytest.approx(sent, rel=0.03), (
            coflow.id
        )


@pytest.mark.parametrize("victim", ["a rank", "the controller"])
def test_a_death_in_mid_step_leaves_nothing_and_the_other_job_finishes(bed, apps_python, victim):
    ddp = [apps_python, EXAMPLES / "ddp.py", "--width", 700, "--steps", 6]
    with (
        start_job(bed, *ddp, name="one", flags=HOOKED) as one,
        start_job(bed, *ddp, name="other", flags=HOOKED) as other,
        Client(bed.api) as client,
    ):
        eventually(
            lambda: any(c.id.startswith("one") and "reduce" in c.id and c.sent for c in client.coflows()), 90
        )
        family = descendants(one.pid) | descendants(other.pid)
        if victim == "a rank":
            ranks = [pid for pid, words in descendants(one.pid).items() if words.startswith(str(apps_python))]
            os.kill(ranks[1], signal.SIGKILL)
        else:
            bed.run(["sh", "-c", 'kill -KILL "$(cat /run/openvswitch/controller.pid)"'])
        assert "median step" in other.communicate(timeout=90)[0]
        one.communicate(timeout=90)
        assert (one.returncode == 0, other.returncode) == (victim == "the controller", 0)
    assert not any(map(is_running, family))
    assert_nothing_is_left(bed)
