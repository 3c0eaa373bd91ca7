"""The kernel's datapath, in one boot of a virtual machine. Its clock counts instructions, so it is steady."""

import re
from pathlib import Path

import pytest
from jobs import failures
from manual import ROOT, blocks_of
from virtual_machine import booted

from cofair.experiments import Result

pytestmark = pytest.mark.kernel

OWN_QUEUE = "bytes outside their queues, worst link"
PRIORITY = "wait behind a worse class, worst coflow"
WEIGHTS = {"ab": {"a": 2, "b": 1}, "ba": {"a": 1, "b": 2}}  # of two equal coflows, the heavier goes first


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    with booted(Path(__file__).with_name("guest"), tmp_path_factory.mktemp("vm")) as machine:
        machine.call("machine.load_modules", seconds=120)
        yield machine


def assert_served_in_turn(seconds, order):
    """Of two equal coflows the first ends at half time. With a link shared, both would end together."""
    first, second = (seconds[name] for name in order)
    assert first < 0.7 * second, seconds


def ccts(run):
    return {coflow.id: coflow.cct for coflow in run.coflows}


def test_without_its_module_the_datapath_is_refused_and_the_module_stays_out(guest):
    seen = guest.call("machine.ask_without_the_module", seconds=60)
    assert (seen["without"]["ok"], seen["without"]["optional"], seen["with"]["ok"]) == (False, True, True)
    assert "sudo modprobe openvswitch" in seen["refusal"]
    assert (seen["loaded by cofair"], seen["loaded by its name"]) == (False, True)


def test_compare_runs_and_records_the_datapath_and_leaves_nothing(guest):
    """With a stock TCP and no remedies, so that only the queues keep the order, and they overflow."""
    before = guest.call("machine.state", 20, seconds=60)
    flags = ["--datapath", "kernel", "--schedulers", "cofair", "--duration", 5]
    flags += ["--tcp", "cubic", "--buffer", 20, "--remedies", "none"]
    status, document = guest.call("commands.compare", ["b,0,0,1.1MB", "a,0,1,1MB"], *flags, seconds=500)
    result = Result.model_validate(document)
    [run] = result.runs
    assert (failures(run), run.trusted, status) == ({}, True, 0)
    assert (result.settings["datapath"], result.complete) == ("kernel", True)
    assert result.settings["calibration"]["carried_packets_per_second"] > 0
    assert_served_in_turn(ccts(run), "ab")
    assert run.transport.drops > 0
    assert "switch waiting for a core" in {check.name for check in run.skipped}
    assert "drops outside the queues" in {check.name for check in run.evidence}
    assert guest.call("machine.state", 20, seconds=60) == before


@pytest.fixture(scope="class")
def before(guest):
    """Keep a testbed up, and give the machine's state from before it."""
    state = guest.call("machine.state", 20, seconds=60)
    guest.call("commands.start_testbed", "--datapath", "kernel", "--classes", 7, seconds=240)
    yield state
    guest.call("commands.kill_testbed", seconds=30)


@pytest.mark.usefixtures("before")
class TestStandingTestbed:
    @staticmethod
    def on_switch(guest, *argv):
        return guest.call("commands.on", "s1", *argv, seconds=30)

    @staticmethod
    def measure(guest, scheduler, **flows):
        result = Result.model_validate(guest.call("commands.measure", scheduler, flows, seconds=120))
        assert result.settings["datapath"] == "kernel"
        return result.runs[0]

    def test_its_datapath_is_in_the_kernel_and_hidden_from_the_machine(self, guest, before):
        assert self.on_switch(guest, "ovs-appctl", "dpctl/dump-dps").split() == ["system@ovs-system"]
        now = guest.call("machine.state", seconds=60)
        assert {name for name in now if now[name] != before[name]} == {"other namespaces", "processes"}

    @pytest.mark.parametrize("path", [(0, 1), (1, 0)], ids=["shared ingress", "shared egress"])
    @pytest.mark.parametrize("order", WEIGHTS)
    def test_coflows_that_share_one_link_end_in_order(self, guest, path, order):
        weight = WEIGHTS[order]
        run = self.measure(guest, "cofair", a=(0, 0, 2, weight["a"]), b=(*path, 2, weight["b"]))
        assert_served_in_turn({coflow.id: coflow.predicted_cct for coflow in run.coflows}, order)
        assert_served_in_turn(ccts(run), order)
        assert failures(run) == {} and run.trusted

    def test_set_queue_and_not_the_mark_chooses_the_egress_queue(self, guest):
        """A rule by hand marks the first coflow as the controller would, and names a worse queue."""
        match = "priority=40000,tcp,nw_src=10.0.0.1,nw_dst=10.1.0.1"
        actions = f"mod_nw_tos:{(8 * 1 + 1) << 2},set_queue:5,output:3"
        self.on_switch(guest, "ovs-ofctl", "add-flow", "s1", f"{match},actions={actions}")
        try:
            run = self.measure(guest, "cofair", a=(0, 0, 2, 2), b=(1, 0, 2, 1))
        finally:
            self.on_switch(guest, "ovs-ofctl", "--strict", "del-flows", "s1", match)
        assert_served_in_turn(ccts(run), "ba")
        counted = self.on_switch(guest, "ovs-ofctl", "queue-stats", "s1", "s1-rx0", "5")
        assert int(re.search(r"bytes=(\d+)", counted)[1]) == pytest.approx(500_000 * 1514 / 1460, rel=0.01)
        assert self.on_switch(guest, "tc", "filter", "show", "dev", "s1-rx0") == ""
        assert list(failures(run)) == [OWN_QUEUE, PRIORITY]

    def test_rates_are_enforced_in_queues_that_were_rebuilt(self, guest):
        self.on_switch(guest, "tc", "qdisc", "del", "dev", "in0", "root")
        run = self.measure(guest, "varys", b=(0, 0, 2.2, 1), a=(0, 1, 2, 1))
        assert_served_in_turn(ccts(run), "ab")
        assert failures(run) == {} and run.trusted

    def test_packets_that_the_kernel_could_not_hand_over_count_as_drops(self, guest):
        assert 0 < guest.call("commands.drops_while_the_daemon_is_stopped", 3000, seconds=90) <= 3100

    def test_nothing_is_left_after_sigkill(self, guest, before):
        guest.call("commands.kill_testbed_under_traffic", seconds=60)
        assert guest.call("machine.state", 20, seconds=60) == before


def test_the_controller_schedules_a_switch_that_was_built_by_the_manual(guest):
    blocks = blocks_of(ROOT / "docs/deploy/controller.md")
    controller = next(block.text for block in blocks if block.text.startswith("cofair controller "))
    steps = [block.text for block in blocks if block.mark == "switch"]
    steps += [step.replace("eth1", "eth2") for step in steps if "eth1" in step]  # the page shows one port
    seen = guest.call("own_switch.follow", controller, steps, list(WEIGHTS.values()), 20e6, seconds=240)
    assert seen["datapaths"] == ["system@ovs-system"]
    for order, batch in zip(WEIGHTS, seen["batches"], strict=True):
        assert batch["order"] == list(order)
        assert_served_in_turn(batch["seconds"], order)
