"""Evidence of runs that never happened, on a switch of one port, for the tests of the verdict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cofair.experiments.measured.checks.evidence import Evidence
from cofair.experiments.measured.controller_watch import ControllerRecord
from cofair.experiments.measured.iperf_jobs import Timings
from cofair.experiments.measured.scaling import Scaled
from cofair.experiments.measured.verdict import check_run
from cofair.experiments.testbed.messages import Audit, Census, Observations, Pace
from cofair.scheduler import Coflow, Flow, Workload
from cofair.topologies.spec import SwitchSpec

RATE = 1.25e6
SPEC = SwitchSpec.uniform(1, RATE)
ORIGIN, TICK = 100, 0.01
METRICS = (
    *("openflow_errors_total", "internal_errors_total", "table_repairs_total", "policy_changes_total"),
    *("rule_latency_seconds_sum", "rule_latency_seconds_count"),
)


class Sent(NamedTuple):
    """One flow, which is a coflow too. By each time of `knots`, that many seconds of the link have left.

    While it sends nothing its window waits in the queues, unless it `stalls`. `mark` is its class, which it
    carries from `marked_from` on. A flow that is not `registered` is no coflow, and has no rule.
    """

    knots: list
    mark: int = 1
    stalls: bool = False
    windows: float = 1
    marked_from: float = -1
    registered: bool = True

    def left(self, times):
        return RATE * np.interp(times, *zip(*self.knots, strict=True))

    def entered(self, times):
        most = np.full(len(times), RATE * self.knots[-1][1])
        for (_, before), (until, after) in reversed(list(zip(self.knots, self.knots[1:], strict=False))):
            if self.stalls and before == after:
                most[times <= until + 1e-9] = RATE * before
        window = self.windows * SPEC.window_packets * SPEC.mss * (times > self.knots[0][0] + 1e-9)
        return np.minimum(self.left(times) + window, most)


def made_up(*flows, slow=0.0, spec=SPEC, **observed):
    """`slow` is the share of the time in which the switch was late."""
    ours = {5001 + n: flow for n, flow in enumerate(flows) if flow.registered}
    coflows = [
        Coflow("abc"[port - 5001], [Flow(0, 0, RATE * one.knots[-1][1])]) for port, one in ours.items()
    ]
    times = np.arange(-20, max(flow.knots[-1][0] for flow in flows) / TICK + 20) * TICK
    rows = []
    for port, flow in enumerate(flows, 5001):
        payload = np.diff(np.rint([flow.left(times), flow.left(times), flow.entered(times)]))
        place, tick = np.nonzero(payload)
        mark = flow.mark * (flow.registered & (times[tick] >= flow.marked_from))
        sizes = payload[place, tick]
        rows.append([tick, place, np.full(len(tick), port), mark, spec.wire_rate(sizes), sizes])
    columns = np.hstack(rows).astype(int).tolist()
    census = Census(
        origin=ORIGIN + times[0],
        tick_seconds=TICK,
        began=[(port, ORIGIN + flow.knots[0][0]) for port, flow in ours.items()],
        **dict(zip(("tick", "place", "tcp_port", "mark", "frame_bytes", "payload"), columns, strict=True)),
    )
    queues = [[0] * (spec.classes + 2) for _ in "io"]
    for link in queues:
        for flow in ours.values():
            link[flow.mark] += int(spec.wire_rate(RATE * flow.knots[-1][1]))
    decisions = [(ORIGIN - 1, port, flow.mark, flow.mark) for port, flow in ours.items()]
    sent = spec.wire_rate(sum(flow.left(times[::5]) for flow in flows)).astype(int).tolist()
    quiet = dict.fromkeys(Observations.model_fields, 0) | {
        "times": times[::5] + ORIGIN,
        "link_bytes": [[n, n] for n in sent],
        "switch_late_seconds": slow * times[::5],
        "audit": Audit(decisions=decisions, census=census, queue_bytes=queues, foreign_rules=[]),
        **dict.fromkeys(("queue_fault", "why_no_audit")),
    }
    ends, zeros = np.array([flow.knots[-1][0] for flow in ours.values()], float), np.zeros(len(ours))
    timings = Timings(ORIGIN, ends, zeros.copy(), np.array(list(ours)), zeros - 1, zeros)
    scaled = Scaled(Workload.from_coflows(coflows, spec.fabric), spec, 1)
    return counting(Evidence(scaled, timings, Observations(**quiet | observed), ControllerRecord()))


def one_flow(seconds=2.0, *, speed=1.0, late=0.0, mark=1, windows=1, **observed):
    """A flow that takes `seconds` alone, on a link that runs at `speed` times its rate."""
    run = made_up(Sent([(late, 0), (late + seconds / speed, seconds)], windows=windows), **observed)
    if run.seen.audit:
        run.seen.audit.census.mark = [mark] * len(run.seen.audit.census.mark)
    return run


def two_stages(late=0.0, sender_late=0.0):
    """A job whose second stage begins `late`, with `sender_late` of that spent after it was let go."""
    run = made_up(Sent([(0, 0), (1, 1)]), Sent([(1.5 + late, 0), (2.5 + late, 1)]))
    first, second = (replace(coflow, job="job") for coflow in run.scaled.workload.coflows())
    workload = Workload.from_coflows([first, replace(second, after=["a"], compute=0.5)], SPEC.fabric)
    times = np.array([0, 1.5 + late - sender_late])
    timings = replace(run.timings, let_go=times, started=times)
    return replace(run, scaled=replace(run.scaled, workload=workload), timings=timings).as_run()


def counting(run, **counted):
    return replace(run, controller=ControllerRecord(dict.fromkeys(METRICS, 0) | counted))


def paced(run, *steps):
    """`run` under a scheduler that gave its flow these shares of the link, from these times on."""
    paces = [Pace(ORIGIN + time, 5001, share and share * RATE) for time, share in steps]
    seen = run.seen.model_copy(update={"audit": run.seen.audit.model_copy(update={"paces": paces})})
    seen.audit.queue_bytes[0][-1] = seen.audit.queue_bytes[0][1]
    return replace(run, seen=seen, kind="rates")


def failed(run):
    checks = check_run(run)
    assert all(bool(check.cause and check.remedy and check.kind) != check.ok for check in checks)
    return {check.name for check in checks if not check.ok}
