"""The torch hook, with the real PyTorch in a Python that has no cofair."""

import itertools
import json
import os
import signal
import time
from collections import Counter, defaultdict
from pathlib import Path
from statistics import median

import pytest
from duplex import EXAMPLES, assert_nothing_is_left, printed_json, run_job, start_job, without_hook
from processes import descendants, is_running, read_until
from rival import beside_bulk
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed
from cofair.workloads import read_workload

pytestmark = [pytest.mark.testbed, pytest.mark.apps]

COLLECTIVES = Path(__file__).with_name("programs") / "collectives.py"
TRAINING = COLLECTIVES.with_name("training.py")
HOOKED = ["--hook", "torch"]


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec.uniform(3, 5e6, duplex=True)) as bed:
        yield bed


def test_each_collective_registers_what_it_sends_and_no_result_changes(bed, apps_python, tmp_path):
    """With three ranks, a hook that divided the gradients its own way would round them differently."""
    hooked = run_job(bed, apps_python, COLLECTIVES, flags=[*HOOKED, "--record", tmp_path / "job.json"])
    (tmp_path / "traces").mkdir()
    plain = run_job(bed, *without_hook(apps_python, COLLECTIVES, tmp_path / "traces"))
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
    # Rank 1 has no part in the pair's all_reduce, so the next also follows the one before that.
    assert recorded.jobs.after == ((), *((10, 11) if index == 11 else (index,) for index in range(15)))
    assert recorded.jobs.compute[1:].all()

    # The profiler saw the first 11, and shows a reduce_scatter of three pieces as three all_reduces.
    profiled = read_workload(tmp_path / "traces", stages=True)
    assert bytes_by_pair(profiled.coflows()) == bytes_by_pair(recorded.coflows()[:11])
    assert (len(profiled), profiled.jobs.after[:5]) == (13, recorded.jobs.after[:5])


def bytes_by_pair(coflows):
    return sum((Counter({(src, dst): size}) for one in coflows for src, dst, size in one.flows), Counter())


@pytest.fixture(scope="module")
def training(bed, apps_python):
    """A job that trains until the last test kills it. PyTorch takes longer to load than these take to run."""
    with start_job(bed, apps_python, TRAINING, name="one", flags=HOOKED) as job:
        next_steps(job, 1)
        yield job


def next_steps(job, count):
    """The seconds that each takes, of steps that have not begun yet."""
    now = time.time()
    steps = (json.loads(read_until(job.stdout, r"\{.*")[0]) for _ in itertools.count())
    return list(itertools.islice((step["seconds"] for step in steps if step["began"] > now), count))


def test_beside_a_bulk_job_a_step_takes_less_than_half_as_long_as_with_plain_tcp(bed, training):
    """Its gradients need 96 ms of whole links, and 580 ms of a sixth."""
    seconds = {}
    with beside_bulk(bed, (0, 1, 2)) as schedule_by:
        for scheduler, steps in (("fair", 3), ("cofair", 7)):
            schedule_by(scheduler)
            seconds[scheduler] = median(next_steps(training, steps))
    print(seconds)
    assert seconds["cofair"] < seconds["fair"] / 2


def test_deaths_in_mid_step_leave_nothing_and_the_other_job_finishes(bed, apps_python, training):
    """Both jobs outlive the controller, and then one loses a rank."""
    ddp = [apps_python, EXAMPLES / "ddp.py", "--width", 700, "--steps", 8]
    with start_job(bed, *ddp, name="other", flags=HOOKED) as other, Client(bed.api) as client:

        def reducing(job, since=0):
            return [
                c for c in client.coflows() if c.id.startswith(job) and "reduce" in c.id and c.start > since
            ]

        eventually(lambda: any(coflow.sent for coflow in reducing("other")), 90)
        family = descendants(training.pid) | descendants(other.pid)
        bed.run(["sh", "-c", 'kill -KILL "$(cat /run/openvswitch/controller.pid)"'])
        died = time.time()
        next_steps(training, 1)
        eventually(lambda: reducing("one", died), 90)
        ranks = [
            pid for pid, words in descendants(training.pid).items() if words.startswith(str(apps_python))
        ]
        os.kill(ranks[1], signal.SIGKILL)
        assert "median step" in other.communicate(timeout=90)[0]
        training.communicate(timeout=90)
        assert (training.returncode != 0, other.returncode) == (True, 0)
    assert not any(map(is_running, family))
    assert_nothing_is_left(bed)
