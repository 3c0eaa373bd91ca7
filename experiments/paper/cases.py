"""The batches of the paper's numerical section, and what is computed for each.

A task depends on nothing but its own fields, which is why any number of workers gives the same numbers.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...scheduler import Target, metrics, min_slowdown, simulate
from ...scheduler.model.workload import Phi, Workload
from ...workloads import mapreduce, wide_narrow
from ...workloads.batches import Flows, batch_of
from ...workloads.draws import Draws

PHIS: tuple[Phi, ...] = ("plain", "volume")
SCHEDULERS = ("cofair", "sincronia", "utopia")
MULTIPLES = (1.0, 1.1, 1.2, 1.4, 1.6, 2.0, 2.5, 3.0)

# The paper does not give its generator in full. These are three readings of what it does say, and then
# the rules of its authors' simulator, github.com/afaf-arfaoui/coflows_simulator.
GENERATORS = {
    "standard": "7 + Exp(3) volumes, and no port used twice by a wide coflow",
    "repeated-ports": "each flow of a wide coflow draws its ports independently",
    "exponential": "plain exponential volumes of mean 10",
    "authors": "the rules of the authors' simulator, with the paper's mean and deviation",
}


@dataclass(frozen=True)
class Case:
    """Wide-narrow batches if `q` is given, and otherwise MapReduce batches with up to 10 mappers."""

    ports: int
    coflows: int
    q: float | None = None
    reducers: int | None = None

    @property
    def name(self) -> str:
        shape = f"mr-10x{self.reducers}" if self.q is None else f"wn-q{self.q}"
        return f"{shape}-m{self.ports}-n{self.coflows}"

    @property
    def title(self) -> str:
        shape = f"MR 10×{self.reducers}" if self.q is None else f"WN q={self.q}"
        return f"{shape}, N={self.coflows}"

    def workload(self, generator: str, seed: int) -> Workload:
        """In the paper's units: links of capacity 1, and a mean volume of 10."""
        if generator == "authors":
            draws = Draws(seed)
            coflows = (
                _authors_shuffle(self.ports, self.reducers or 1, draws)
                if self.q is None
                else _authors_wide_or_narrow(self.ports, self.q, draws, index)
                for index in range(self.coflows)
            )
            return batch_of(coflows, self.ports, rate=1.0)
        common: dict[str, Any] = {"ports": self.ports, "coflows": self.coflows, "seed": seed}
        common.update(
            rate=1.0, mean_size=10.0, volumes="exponential" if generator == "exponential" else "shifted"
        )
        if self.q is None:
            return mapreduce(mappers=10, reducers=self.reducers or 1, **common)
        batch = wide_narrow(q=self.q, **common)
        if generator != "repeated-ports":
            return batch
        uniform = random.Random(f"ports {seed}").random
        src, dst = (np.array([int(uniform() * self.ports) for _ in batch.size]) for _ in range(2))
        return replace(batch, src=src, dst=dst)


def _authors_wide_or_narrow(ports: int, q: float, draws: Draws, index: int) -> Flows:
    """The first coflow is narrow and the second wide. A wide one repeats ports, but no pair of them."""
    wide = index == 1 if index < 2 else draws.uniform() < q
    width, mean = (draws.between(math.ceil(2 * ports / 3), ports), 8) if wide else (1, 10)
    pairs = draws.distinct(width, ports**2)
    return [(*divmod(pair, ports), abs(mean + 3 * draws.normal())) for pair in pairs]


def _authors_shuffle(ports: int, most_reducers: int, draws: Draws) -> Flows:
    """No host sends to itself. A coflow that this leaves empty draws its reducer again."""
    mappers = draws.distinct(draws.between(1, 10), ports)
    reducers = draws.distinct(draws.between(1, most_reducers), ports)
    while len(mappers) == 1 and reducers == mappers:
        reducers = draws.distinct(1, ports)
    return [(src, dst, 10 * draws.exponential()) for src in mappers for dst in reducers if src != dst]


WN_LIGHT, WN_HEAVY = Case(30, 30, q=0.2), Case(30, 100, q=0.8)
MR_LIGHT, MR_HEAVY = Case(30, 30, reducers=3), Case(30, 100, reducers=10)
COMPARED = (WN_LIGHT, WN_HEAVY, MR_LIGHT, MR_HEAVY)
SWEPT = {
    "WN q=0.2": [Case(30, coflows, q=0.2) for coflows in (30, 50, 100)],
    "WN q=0.8": [Case(30, coflows, q=0.8) for coflows in (30, 50, 100)],
    "MR": [MR_LIGHT, MR_HEAVY],
}
OVER_Q = [Case(10, 10, q=tenths / 10) for tenths in range(1, 11)]
OVER_N = [Case(10, coflows, q=0.2) for coflows in (10, 20, 30, 40, 50)]
# The looser target that the paper adds to each scatter plot.
LOOSER = {WN_LIGHT: 1.1, WN_HEAVY: 1.4, MR_LIGHT: 1.1, MR_HEAVY: 1.4}


def drawn_by(generator: str, case: Case) -> str:
    """MapReduce batches have no wide coflows, so for them two of the readings are one."""
    return "standard" if generator == "repeated-ports" and case.q is None else generator


@dataclass(frozen=True)
class Task:
    kind: str  # "bound" or "schedule"
    generator: str
    case: Case
    seed: int

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.generator}/{self.case.name}/{self.seed}"

    def run(self) -> list[dict[str, Any]]:
        workload = self.case.workload(self.generator, self.seed)
        return list(_bounds(workload) if self.kind == "bound" else _schedules(workload, self.case))


def tasks(generators: Sequence[str], batches: int) -> list[Task]:
    """Batch by batch, so that the work is even from start to end and the time left can be told."""
    cases = [("bound", case) for case in OVER_Q + OVER_N]
    cases += [("schedule", case) for family in SWEPT.values() for case in family]
    every = (
        Task(kind, drawn_by(generator, case), case, seed)
        for seed in range(batches)
        for generator in generators
        for kind, case in cases
    )
    return list(dict.fromkeys(every))


def _bounds(workload: Workload) -> Iterator[dict[str, Any]]:
    from ...scheduler.exact import exact_min_slowdown

    for phi in PHIS:
        primal, exact = min_slowdown(workload, phi=phi), exact_min_slowdown(workload, phi=phi)
        yield {"phi": phi, "primal": primal, "exact": exact, "error": (exact - primal) / exact}


def _schedules(workload: Workload, case: Case) -> Iterator[dict[str, Any]]:
    # The baselines look at neither phi nor the target, so one simulation of each serves both.
    names = ("sincronia", "utopia") if case in COMPARED else ("sincronia",)
    baselines = {name: simulate(workload, name).cct for name in names}
    for phi in PHIS:
        minimum = min_slowdown(workload, phi=phi)
        for name, multiple in [*((name, 1.0) for name in baselines), *(("cofair", m) for m in MULTIPLES)]:
            goal = Target.parse(f"{multiple}x")
            cct = (
                baselines[name] if name in baselines else simulate(workload, name, phi=phi, slowdown=goal).cct
            )
            own = metrics(workload, cct, phi=phi, target=goal.resolve(minimum))
            record = {
                "phi": phi,
                "scheduler": name,
                "multiple": multiple,
                "min_slowdown": minimum,
                "avg_cct": float(own.avg_cct),
                "cct_vs_sincronia": float(own.avg_cct / baselines["sincronia"].mean()),
                "max_over_min": float(own.max_slowdown / minimum),
                "violation_share": own.violations / len(workload),
                "stretch_index": float(own.stretch_index),
                "jain": float(own.jain),
            }
            if case in COMPARED and multiple in (1.0, LOOSER[case]):
                record.update(cct=cct.tolist(), slowdown=own.slowdown.tolist())
            yield record
