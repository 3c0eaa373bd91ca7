"""Jobs with stages on packets: when each stage is prepared and released, and the verdict on that."""

import time
from dataclasses import replace

import numpy as np
import pytest
from jobs import CONTROLLER, RATE, await_traffic, failures, jobs, pause, run_with, shell
from made_up_runs import failed, two_stages
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed, compare, submit, why
from cofair.experiments.measured.iperf_jobs import Timings
from cofair.experiments.measured.scaling import Scaled, busy_seconds, flows_together
from cofair.experiments.testbed.batches import Batches
from cofair.experiments.testbed.packets.wiretap import Trace
from cofair.scheduler import Coflow, Flow, InputError, simulate

EARLY, LATE = "stages that started early", "late start, worst stage"


def stage(name, src, dst, seconds, after="", compute=0.0, job="j", release=0.0):
    return Coflow(
        name, [Flow(src, dst, seconds * RATE)], release, job=job, after=after.split(), compute=compute
    )


def chain(length, seconds=1.0):
    stages = (stage(f"s{n}", 0, 0, seconds, f"s{n - 1}" * bool(n)) for n in range(length))
    return jobs(*stages).with_rate(RATE)


DIAMOND = jobs(
    stage("a", 0, 1, 0.6, compute=0.1),
    stage("b", 1, 2, 0.6, "a"),
    stage("c", 2, 3, 0.9, "a"),
    replace(stage("d", 3, 0, 0.6, "b c", 0.2), flows=[Flow(3, 0, 0.6 * RATE), Flow(1, 1, 0)]),
    stage("rival", 1, 2, 1.5, job="k", release=0.2),
).with_rate(RATE)


def test_siblings_are_one_batch_which_is_due_after_the_last_flow_of_its_last_parent():
    batches = Batches(DIAMOND)
    assert [batch.coflows for batch in batches.all] == [[0], [4], [1, 2], [3]]
    last = batches.all[3]
    for coflow, end in ((0, 1), (2, 5)):
        batches.arrive(coflow, end)
    assert batches.all[2].is_due.is_set() and not last.is_due.is_set()
    batches.arrive(1, 4)  # reports need not come in the order of the ends
    assert last.is_due.is_set() and last.release == 5.2


def test_a_chain_that_is_held_up_prepares_only_the_stages_that_could_be_next():
    batches, taken = Batches(chain(200, 0.5)), []
    while batches.next_at < 30:  # and the first stage has still not ended
        taken += filter(None, [batches.take(batches.next_at)])
    assert [batch.coflows for batch in taken] == [[0], [1], [2]]
    for n in range(20):
        batches.arrive(n, 30.5 + n / 2)
        while batches.next_at < 31 + n / 2:
            now = batches.next_at
            if batch := batches.take(now):
                assert 0.6 < 30 + batch.number / 2 - now < 1.2
                taken.append(batch)
    assert [batch.number for batch in taken] == list(range(len(taken))) and len(taken) > 20


def test_a_parent_has_not_ended_while_a_segment_that_its_last_overtook_is_in_a_queue():
    batches = Batches(DIAMOND)
    assert [batches.is_awaited(batch) for batch in batches.all] == [True, False, True, False]
    for is_exact, ends in ((True, [False, False, True]), (False, [False, True, False])):
        trace = Trace(0, 3000, print, is_exact)
        assert [trace.completes(first, 1000) for first in (0, 2000, 1000)] == ends


def test_a_job_is_scaled_whole_and_counts_for_its_path_and_its_widest_rounds():
    scaled = Scaled(DIAMOND.with_rate(100 * RATE), SwitchSpec.uniform(4, RATE), 0.1)
    on_wire, in_file = (simulate(one, "fifo").cct for one in (scaled.sent, scaled.workload))
    assert scaled.sent.jobs.spans(on_wire) == pytest.approx(10 * scaled.workload.jobs.spans(in_file))
    assert busy_seconds(chain(9)) == pytest.approx(9)
    assert (flows_together(chain(3000)), flows_together(DIAMOND)) == (2, 3)


def test_a_stages_cct_counts_from_when_it_was_due():
    ended = np.array([1, 3, 2, 4.5, 99, 9])
    timings = Timings(0, ended, *np.zeros((4, 6)))
    assert timings.cct(DIAMOND) == pytest.approx([0.9, 2, 1, 1.3, 8.8])


def test_a_stage_is_held_to_when_it_was_due_whoever_made_it_late():
    assert failed(two_stages()) == set()
    for sender_late in (0, 0.07, 0.14):
        run = two_stages(late=0.14, sender_late=sender_late)
        assert run.scaled.sent.release == pytest.approx([0, 1.5]) and LATE in failed(run)


def test_a_scheduler_that_could_reject_a_stage_is_refused_before_a_testbed_starts():
    with pytest.raises(InputError, match="dcoflow may reject a stage"):
        compare(replace(chain(2), deadline=np.ones(2)), ["cofair", "dcoflow"])


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec.uniform(4, RATE)) as testbed:
        yield testbed


@pytest.mark.testbed
@pytest.mark.timeout(280)
class TestOnPackets:
    @pytest.mark.parametrize("scheduler", ["cofair-jobs", "aalo-jobs"])
    def test_stages_follow_their_parents_as_in_the_model(self, bed, scheduler):
        submit(chain(1, 0.1), bed.api, scheduler=scheduler)  # whose peak must not stand
        result = submit(DIAMOND, bed.api, scheduler=scheduler, scale=1.5, attempts=3, keep_schedule=True)
        [run] = result.runs
        assert "peak" not in " ".join(run.notes)
        assert failures(run) == {} and {EARLY, LATE} <= {check.name for check in run.evidence}
        model = simulate(DIAMOND, scheduler, allocation="fair")
        assert [job.predicted_jct for job in run.job_times] == pytest.approx(
            1.5 * DIAMOND.jobs.spans(model.cct)
        )
        assert [job.jct for job in run.job_times] == pytest.approx(
            [job.predicted_jct for job in run.job_times], rel=0.05
        )
        assert why(result, "d")[0].seconds == pytest.approx(run.coflows[3].cct, rel=0.01)

    def test_a_controller_that_pauses_makes_a_stage_late_and_its_cct_shows_that(self, bed):
        def pause_past_the_parents_end(bed):
            with Client(bed.api) as client:
                eventually(lambda: len(client.coflows()) == 2)
                pause(CONTROLLER, client.coflow("s0").start + 1.9 - time.time())(bed)

        run = run_with(bed, chain(2, 1.5), pause_past_the_parents_end)
        assert "'s1' started" in failures(run)[LATE] and run.coflows[1].cct > 1.85

    def test_a_sender_that_is_woken_by_hand_makes_a_stage_early(self, bed):
        def wake(bed):
            stopped = "grep -lE '^[0-9]+ [(]iperf[)] T' /proc/[0-9]*/stat || true"
            shell(f"kill -CONT {eventually(lambda: bed.run(['sh', '-c', stopped])).split('/')[2]}")(bed)

        workload = jobs(stage("a", 0, 0, 0.8), stage("b", 0, 1, 0.8, job="k"), stage("c", 2, 2, 1.6, "a"))
        assert "'c' sent data" in failures(run_with(bed, workload, wake, "fair"))[EARLY]

    @pytest.mark.untimed
    def test_an_interrupt_leaves_no_stage_waiting(self, bed):
        def interrupt(step, done):
            if any(coflow.state == "waiting" for coflow in client.coflows()):
                raise KeyboardInterrupt

        with Client(bed.api) as client:
            with pytest.raises(KeyboardInterrupt):
                submit(chain(3), bed.api, on_progress=interrupt)
            assert client.coflows() == []
        eventually(lambda: not bed.run(["sh", "-c", "grep -ls '(iperf)' /proc/[0-9]*/stat || true"]))

    @pytest.mark.slow
    def test_a_stage_waits_on_idle_links_and_through_a_restart(self, bed):
        def restart(bed):
            await_traffic(bed, "a")
            shell(f"kill -KILL {CONTROLLER}")(bed)

        # Its parent shares a link with nine others, so the stage is connected 18 s before it is due.
        rivals = (stage(f"r{n}", 0, 0, 2, job=f"r{n}") for n in range(9))
        run = run_with(bed, jobs(stage("a", 0, 0, 2), stage("b", 1, 1, 2, "a"), *rivals), restart, "fair")
        assert run.coflows[1].release > 17 and run.coflows[1].cct == pytest.approx(2, rel=0.1)
        assert "restarted" in " ".join(run.notes)
