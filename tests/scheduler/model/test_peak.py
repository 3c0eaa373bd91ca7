"""The target `peak`, which does not fall when the backlog is light."""

import numpy as np
import pytest
from small_workloads import random_workload, unit_workload

from cofair.scheduler import InputError, Scheduler, Target, simulate
from cofair.scheduler.model.target import RunningTarget

# One link. Three equal coflows need E = 3. Later d and e need only 1.5, with d first; e is heavier.
BUSY_THEN_LIGHT = unit_workload(
    *([(0, 0, size)] for size in (1, 1, 1, 1, 2)), release=[0, 0, 0, 10, 10], weight=[1, 1, 1, 1, 9]
)


@pytest.mark.parametrize(
    ("slowdown", "cct"), [("min", [1, 3]), ("peak", [3, 2]), ("peak:11", [3, 2]), ("peak:9", [1, 3])]
)
def test_an_earlier_peak_leaves_room_for_the_heavy_coflow(slowdown, cct):
    run = simulate(BUSY_THEN_LIGHT, slowdown=slowdown)
    assert (run.cct[3:].tolist(), run.target) == (cct, 3)


def test_a_rate_scheduler_is_told_the_peak():
    told = []

    class InTurn:
        def __init__(self, fabric, options): ...

        def aim(self, aim):
            self.slowdown = aim.slowdown

        def rates(self, ids, backlog):
            told.append(self.slowdown.at_least(1.5))
            return np.eye(len(ids))[0]

    simulate(BUSY_THEN_LIGHT, Scheduler("in turn", "", session=InTurn), slowdown="peak")
    assert told == [3] * 5


def test_a_batch_has_one_peak():
    batch = random_workload(1, coflows=9)
    assert simulate(batch, slowdown="peak").cct.tolist() == simulate(batch).cct.tolist()


def test_a_peak_fades_to_the_next_highest_and_the_list_stays_short():
    running = RunningTarget(Target.parse("peak"), usual_memory=100)
    for now, minimum in ((0, 9), (10, 2), (50, 4)):
        running.note(now, minimum)
    assert [running.at(now).at_least(1) for now in (100, 101, 151)] == [9, 4, 1]
    for step in range(5000):
        running.note(200 + step / 10, 1e4 - step)
    assert len(running.peaks) <= 101


@pytest.mark.parametrize("text", ["peak:", "peak:0", "peak:-1", "peak:soon", "peaks", "2xpeak"])
def test_a_wrong_peak_is_refused(text):
    with pytest.raises(InputError):
        Target.parse(text)


def test_a_peak_is_written_as_it_is_read():
    assert [str(Target.parse(text)) for text in (" Peak", "peak:10min")] == ["peak", "peak:600s"]
