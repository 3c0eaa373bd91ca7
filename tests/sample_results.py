"""Made-up results, for the tests of tables and reports."""

import numpy as np

from cofair.experiments.results import Check, PortUse, Result
from cofair.experiments.scoring import score_run
from cofair.scheduler import Coflow, Fabric, Flow, Workload

HOSTILE = [
    "<script>document.title='owned'</script>",
    '"><img src=x onerror="document.title=1">',
    "=cmd|' /C calc'!A0",
    r"$\frac{a$ 100%",
    "[bold red]x[/] :smile:",
    "\x1b[2J\x1b]0;t\x07",
    "{{ 7 * 7 }}",
    "作业\u202e\ud800",
]


def one_link(ids):
    """Coflow k has k + 1 bytes on one link of 1 B/s."""
    coflows = [Coflow(name, [Flow(0, 0, index + 1.0)]) for index, name in enumerate(ids)]
    return Workload.from_coflows(coflows, Fabric.uniform(1, 1.0))


def measured(*, schedulers=("cofair", "sincronia"), repeats=1, ids=("a", "b", "c"), phi="plain", **fields):
    """Smallest first, with each measurement 1% later than the model, and a further 1% for each repeat."""
    workload = one_link(ids)
    model = np.cumsum(workload.volume)
    minimum = float((workload.phi(phi) * model / workload.isolation).max())
    runs = []
    for repeat in range(repeats):
        for name in schedulers:
            run = score_run(
                workload,
                name,
                model * (1.01 + 0.01 * repeat),
                phi=phi,
                target=minimum,
                tolerance=0.05,
                predicted=model,
                predicted_7_classes=model * 1.25,
            )
            run.repeat = repeat
            run.evidence = [Check(name="drops", value=0, limit=10, unit="packets", ok=True)]
            run.port_use = PortUse(times=[3, 6], ingress=[[1, 0.9]], egress=[[1, 0.9]])
            runs.append(run)
    settings = {"phi": phi, "rate": 1.25e6, "source": "jobs.csv", "time_scale": 1.0}
    known = {"min_slowdown": minimum, "target": minimum, "tolerance": 0.05, "settings": settings}
    return Result(backend="testbed", runs=runs, **{**known, "machine": {"cpus": 2}, **fields})


def distrust(run, cause="the CPU was 98% busy", remedy="lower --rate"):
    run.trusted = False
    run.evidence.append(Check(name="cpu", value=98, limit=85, unit="%", ok=False, cause=cause, remedy=remedy))
