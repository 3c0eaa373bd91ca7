"""What fairness costs: the average CCT, or JCT, as the target E goes from the minimum to none."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..scheduler import Allocation, Scheduler, Target, get_scheduler, metrics, min_job_slowdown, simulate
from ..scheduler.model.workload import Phi, Workload
from ..scheduler.run.ordering import check_takes_sizes
from ..scheduler.run.own import names_of
from ..scheduler.support.errors import InputError
from .simulation import describe_sizes
from .wording import inexact_sizes

FORMAT = 1
FORMAT_WITH_DEADLINES = 2
FORMAT_WITH_JOBS = 3  # or with declared sizes
BASELINE, BASELINE_FOR_JOBS = "sincronia", "sincronia-jobs"
_OF_JOBS = {
    "min_slowdown": "min_job_slowdown",
    "avg_cct": "avg_jct",
    "cct_vs_sincronia": "jct_vs_sincronia_jobs",
    "max_slowdown": "max_job_slowdown",
}
_WIDENINGS = 12
_BISECTIONS = 6


@dataclass(frozen=True)
class Point:
    """One simulation. `slowdown` is the text that makes `cofair simulate --slowdown` repeat it.

    If it `rejected` a coflow, which then never ends, its CCT and its largest slowdown are infinite. With
    jobs, the times and slowdowns are theirs, and a document names them so.
    """

    scheduler: str
    slowdown: str
    target: float | None
    avg_cct: float
    cct_vs_sincronia: float
    max_slowdown: float
    violations: int
    jain: float
    in_time_share: float | None = None
    rejected: int = 0


class Words(NamedTuple):
    """What a table or a plot calls the figures."""

    time: str
    slowdown: str
    least: str
    baseline: str

    @property
    def baselines(self) -> str:
        return f"{self.baseline}'{'s' * (not self.baseline.endswith('s'))}"


@dataclass(frozen=True)
class Tradeoff:
    min_slowdown: float
    within: float
    sweep: list[Point]  # the tightest target first, and no target last
    others: list[Point]
    choice: Point | None  # the tightest target tried that costs no more than `within`
    notes: list[str] = field(default_factory=list)  # the schedulers' own
    has_jobs: bool = False
    sizes: str = ""  # such as `wrong sizes`, unless all were exact

    @property
    def has_deadlines(self) -> bool:
        return self.sweep[0].in_time_share is not None

    @property
    def words(self) -> Words:
        if self.has_jobs:
            return Words("JCT", "job slowdown", "lower bound", BASELINE_FOR_JOBS)
        return Words("CCT", "slowdown", "minimum", "Sincronia")

    def document(self) -> dict[str, Any]:
        """For JSON, which has null where a figure is infinite."""
        unused = ["has_jobs", "sizes", *(() if self.has_deadlines else ("in_time_share", "rejected"))]
        names = _OF_JOBS if self.has_jobs else {}

        def fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {
                names.get(key, key): None if value == math.inf else value
                for key, value in pairs
                if key not in unused
            }

        version = FORMAT_WITH_DEADLINES if self.has_deadlines else FORMAT
        version = FORMAT_WITH_JOBS if self.has_jobs or self.sizes else version
        return {"format": version, "backend": "simulator", **asdict(self, dict_factory=fields)}


def sweep(
    workload: Workload,
    scheduler: str | Scheduler = "cofair",
    *,
    others: Sequence[str | Scheduler] = (BASELINE,),
    points: int = 10,
    within: float = 0.05,
    phi: Phi = "plain",
    allocation: Allocation = "greedy",
    options: Mapping[str, Any] | None = None,
    on_progress: Callable[[str], None] | None = None,
) -> Tradeoff:
    """Simulate `scheduler` at about `points` targets, and each of `others` once, at the minimum."""
    minimum, jobs = min_job_slowdown(workload, phi=phi), workload.jobs
    own, *rest = names_of([scheduler, *others])
    sizes = describe_sizes(workload)
    if sizes.get("unknown_sizes"):
        raise InputError(
            "a trade-off is set against Sincronia, which needs sizes, and some here are unknown: "
            "vary the slowdown in a study instead"
        )
    for name in (own, *rest):
        check_takes_sizes(get_scheduler(name), workload, options)
    simulated: dict[tuple[str, str], np.ndarray] = {}
    notes: dict[tuple[str, str], list[str]] = {}

    def cct(name: str, slowdown: str) -> np.ndarray:
        if (name, slowdown) not in simulated:
            if on_progress:
                on_progress(f"{name} at {slowdown}")
            run = simulate(workload, name, phi=phi, slowdown=slowdown, allocation=allocation, options=options)
            simulated[name, slowdown], notes[name, slowdown] = run.cct, run.notes
        return simulated[name, slowdown]

    def average(name: str, slowdown: str) -> float:
        return float((jobs.spans(cct(name, slowdown)) if jobs else cct(name, slowdown)).mean())

    def point(multiple: float, name: str = own) -> Point:
        slowdown = {1: "min", math.inf: "inf"}.get(multiple, f"{multiple:.10g}x")
        target = Target.parse(slowdown).resolve(minimum)
        scores = metrics(workload, cct(name, slowdown), phi=phi, target=target)
        if scores.rejected and name == own:
            raise InputError(
                f"{name} rejects coflows here, so it has no average CCT to sweep: name it in --schedulers"
            )
        return Point(
            scheduler=str(name),
            slowdown=slowdown,
            target=target if math.isfinite(target) else None,
            avg_cct=average(name, slowdown),
            cct_vs_sincronia=average(name, slowdown)
            / average(BASELINE_FOR_JOBS if jobs else BASELINE, "min"),
            max_slowdown=float(
                scores.max_slowdown if scores.job_slowdown is None else scores.job_slowdown.max()
            ),
            violations=int(scores.violations),
            jain=float(scores.jain),
            in_time_share=scores.in_time_share,
            rejected=scores.rejected,
        )

    def affordable(multiple: float) -> bool:
        return point(multiple).cct_vs_sincronia <= 1 + within + 1e-9

    # Spend the points where the target matters: up to where it no longer changes the schedule.
    loosest = max(1.1, math.ceil(10 * point(math.inf).max_slowdown / minimum) / 10)
    for _ in range(_WIDENINGS):
        if math.isclose(point(loosest).avg_cct, point(math.inf).avg_cct, rel_tol=1e-3):
            break
        loosest = _rounded(1.4 * loosest)
    multiples = sorted({*map(_rounded, np.geomspace(1, loosest, points - 1)), math.inf})

    chosen = next(filter(affordable, multiples), None)
    if chosen is not None and 1 < chosen < math.inf:
        too_tight = multiples[multiples.index(chosen) - 1]
        for _ in range(_BISECTIONS):
            middle = _rounded(math.sqrt(too_tight * chosen))
            too_tight, chosen = (too_tight, middle) if affordable(middle) else (middle, chosen)
        multiples = sorted({*multiples, chosen})
    swept, apart = [point(multiple) for multiple in multiples], [point(1, name) for name in rest]
    targets: dict[tuple[str, str], list[str]] = {}
    for one in (*swept, *apart):
        for note in notes[one.scheduler, one.slowdown]:
            targets.setdefault((one.scheduler, note), []).append(one.slowdown)
    return Tradeoff(
        min_slowdown=minimum,
        within=within,
        sweep=swept,
        others=apart,
        choice=None if chosen is None else point(chosen),
        notes=[f"{name} at {', '.join(at)}: {note}" for (name, note), at in targets.items()],
        has_jobs=bool(jobs),
        sizes=inexact_sizes(sizes),
    )


def _rounded(multiple: float) -> float:
    """Short enough to type."""
    return float(f"{multiple:.3g}")
