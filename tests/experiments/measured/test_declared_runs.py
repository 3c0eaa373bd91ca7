"""On packets, jobs register what they declare and send what is true."""

from dataclasses import replace

import numpy as np
import pytest
from jobs import CONTROLLER, RATE, failures, job, jobs, pause, run_with

from cofair.controller import Client
from cofair.controller.job_terms import terms_of
from cofair.experiments import SwitchSpec, Testbed, compare, submit
from cofair.experiments.measured.scaling import Scaled
from cofair.scheduler import Coflow, Fabric, Flow, InputError, Workload

SPEC = SwitchSpec.uniform(2, RATE)
STALE = "time under an outrun size, worst coflow"
LIAR = jobs(replace(job("liar", 0, 0, 2.5), declared=[0.025 * RATE]), job("honest", 0, 1, 0.3))
HIDDEN = jobs(Coflow("vague", [Flow(0, 0, RATE / 4), Flow(1, 1, 0)], declared=[None, None]))


@pytest.fixture(scope="module")
def bed():
    with Testbed(SPEC) as testbed:
        yield testbed


def test_declared_sizes_are_scaled_with_the_true_ones():
    flows = [Flow(0, 0, size) for size in (1e6, 1e6, 1e6, 10, 0)]
    workload = Workload.from_coflows([Coflow("a", flows, declared=[3e6, None, 1, 10, 0])], SPEC.fabric)
    np.testing.assert_equal(Scaled(workload, SPEC, 0.01).sent.declared, [3e4, np.nan, 1, 256, 0])


def test_the_terms_of_a_job_hold_no_true_size():
    def terms(size):
        first = Coflow("a", [Flow(0, 0, size)], job="j", declared=[100])
        second = Coflow("b", [Flow(0, 0, size)], job="j", after=["a"], declared=[None])
        return terms_of(Workload.from_coflows([first, second], Fabric.uniform(1, 1.0)), 0)

    assert terms(5) == terms(5000)
    assert (terms(5)[0].size, terms(5)[0].isolation, terms(5)[0].tail) == (101, 101, 1)


def test_a_scheduler_that_needs_sizes_is_refused_before_any_testbed_starts():
    with pytest.raises(InputError, match="varys needs sizes, and coflow 'vague'"):
        compare(HIDDEN, ["aalo", "varys"])


@pytest.mark.testbed
@pytest.mark.untimed
def test_hidden_sizes_reach_the_controller_only_as_flows_end(bed):
    with pytest.raises(InputError, match="cofair needs sizes"):
        submit(HIDDEN, bed.api, scheduler="cofair")
    submit(HIDDEN, bed.api, scheduler="fifo")
    with Client(bed.api) as client:
        vague = client.coflow("vague")
    assert vague.state == "finished"
    assert [(flow.size, flow.sent) for flow in vague.flows] == [(None, RATE / 4), (None, 0)]


@pytest.mark.testbed
def test_a_coflow_that_declares_a_hundredth_loses_its_place(bed):
    [run] = submit(LIAR, bed.api, scheduler="cofair", attempts=2).runs
    liar, honest = run.coflows
    assert failures(run) == {} and STALE in [check.name for check in run.evidence]
    assert honest.cct < 1.5 and liar.cct == pytest.approx(2.8, rel=0.05)


@pytest.mark.testbed
@pytest.mark.slow
def test_a_controller_that_sleeps_through_an_outrun_is_untrusted(bed):
    run = run_with(bed, LIAR, pause(CONTROLLER, 2), "cofair")
    assert "'liar' kept its place" in failures(run)[STALE]
