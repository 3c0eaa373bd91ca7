"""Coflows on a Big Switch. Sizes are bytes, times are seconds, and capacities are bytes per second.

A switch with M ports has 2M links: link `p` is the ingress side of port `p`, link `M + p` its egress side.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Floats, Ints, Mask
from ..support.errors import InputError
from ..support.grouping import distinct
from .jobs import Jobs

Phi = Literal["plain", "volume"]
"""The factor φ in a slowdown: 1 for `plain`, and the coflow's bytes for `volume`."""

DEFAULT_RATE = 125e6  # 1 Gbit/s


class Flow(NamedTuple):
    """`size` bytes from the sender on port `src` to the receiver on port `dst`. Ports count from 0."""

    src: int
    dst: int
    size: float


@dataclass(frozen=True)
class Coflow:
    """Flows that belong together, such as one job's shuffle: it is complete when the last of them ends.

    It may start at `release`, in seconds. `weight` is its factor in the weighted sum of completion times.
    It is in time if it ends within `deadline` seconds of its release. None is no deadline.

    As a stage of a `job`, its `release` is the job's arrival. It is then released `compute` seconds after the
    last of the coflows with the ids in `after` has ended, or after that arrival if there are none.

    `declared` is what a scheduler is told of each flow's size, where that may differ from what the flow
    sends: bytes, or None for a size that is unknown.
    """

    id: str
    flows: Sequence[Flow]
    release: float = 0.0
    weight: float = 1.0
    deadline: float | None = None
    job: str | None = None
    after: Sequence[str] = ()
    compute: float = 0.0
    declared: Sequence[float | None] | None = None


def _declared(coflow: Coflow) -> Sequence[float | None]:
    if coflow.declared is None:
        return [flow[2] for flow in coflow.flows]
    if len(coflow.declared) != len(coflow.flows):
        counts = f"{len(coflow.flows)} flows and {len(coflow.declared)} declared sizes"
        raise InputError(f"coflow {coflow.id!r} has {counts}")
    return coflow.declared


@dataclass(frozen=True)
class Fabric:
    """A Big Switch: each port's two capacities, in bytes per second, and its host's name if it has one."""

    ingress: tuple[float, ...]
    egress: tuple[float, ...]
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if not self.ingress or len(self.ingress) != len(self.egress):
            raise InputError("a fabric needs one ingress and one egress capacity for each of its ports")
        if self.names is not None and len(self.names) != self.ports:
            raise InputError(f"a fabric of {self.ports} ports cannot have {len(self.names)} port names")
        if not (np.isfinite(self.capacity) & (self.capacity > 0)).all():
            raise InputError("every port capacity must be finite and above 0")

    @classmethod
    def uniform(cls, ports: int, rate: float = DEFAULT_RATE) -> Fabric:
        """A switch whose links all carry `rate` bytes per second."""
        return cls((float(rate),) * ports, (float(rate),) * ports)

    @property
    def ports(self) -> int:
        """M, the number of ports. Each has an ingress link and an egress link."""
        return len(self.ingress)

    @cached_property
    def capacity(self) -> Floats:
        """B_l for each of the 2M links."""
        return np.array(self.ingress + self.egress, dtype=np.float64)

    def scaled(self, factor: float) -> Fabric:
        """The same switch with every capacity multiplied by `factor`."""
        return Fabric(
            tuple(rate * factor for rate in self.ingress),
            tuple(rate * factor for rate in self.egress),
            self.names,
        )

    def link_name(self, link: int) -> str:
        """A link as people read it, such as `egress 3`."""
        side, port = divmod(link, self.ports)
        return f"{('ingress', 'egress')[side]} {self.names[port] if self.names else port}"


@dataclass(frozen=True, eq=False)
class Workload:
    """Coflows and the fabric that they cross, as flat arrays that are not to be changed.

    `ids`, `release` and `weight` have a row for each coflow.
    The flows of coflow j are `offsets[j]:offsets[j + 1]` of `src`, `dst` and `size`.

    `deadline` is None if no coflow has one. Otherwise it has a row for each coflow: the seconds from its
    release, or `inf` for none.

    `jobs` is None unless coflows are stages of jobs. If they are, `release` holds each one's job's arrival,
    and `as_run` gives the releases of a run.

    `declared` is None if schedulers are told the true sizes. Otherwise it is beside `size`, with NaN for a
    size that is unknown. Everything else here, such as `isolation`, is of the true sizes.
    """

    fabric: Fabric
    ids: tuple[str, ...]
    release: Floats
    weight: Floats
    offsets: Ints
    src: Ints
    dst: Ints
    size: Floats
    deadline: Floats | None = None
    jobs: Jobs | None = None
    declared: Floats | None = None

    def __post_init__(self) -> None:
        if not self.ids:
            raise InputError("the workload has no coflows")
        if len(set(self.ids)) != len(self.ids):
            seen: set[str] = set()
            for name in self.ids:
                if name in seen:
                    raise InputError(f"two coflows have the id {name!r}")
                seen.add(name)
        ports = self.fabric.ports
        outside = (np.minimum(self.src, self.dst) < 0) | (np.maximum(self.src, self.dst) >= ports)
        self._refuse(self.owner[outside], f"uses a port outside 0..{ports - 1}")
        bad_size = ~(np.isfinite(self.size) & (self.size >= 0))
        self._refuse(self.owner[bad_size], "has a size that is negative or not finite")
        bad_release = ~(np.isfinite(self.release) & (self.release >= 0))
        self._refuse(np.flatnonzero(bad_release), "has a release time that is negative or not finite")
        bad_weight = ~(np.isfinite(self.weight) & (self.weight > 0))
        self._refuse(np.flatnonzero(bad_weight), "needs a finite weight above 0")
        self._refuse(np.flatnonzero(self.volume <= 0), "has nothing to send")
        if self.deadline is not None:
            deadline = np.asarray(self.deadline, np.float64)
            if deadline.shape != (len(self),):
                raise InputError(f"{len(self)} coflows cannot have {deadline.size} deadlines")
            self._refuse(np.flatnonzero(~(deadline >= 0)), "has a deadline that is negative or not a number")
            object.__setattr__(self, "deadline", deadline if np.isfinite(deadline).any() else None)
        if self.jobs:
            self.jobs.check(self.ids, self.release)
        if self.declared is not None:
            declared = np.asarray(self.declared, np.float64)
            if declared.shape != self.size.shape:
                raise InputError(f"{len(self.size)} flows cannot have {declared.size} declared sizes")
            is_wrong = np.isinf(declared) | (declared < 0)
            self._refuse(self.owner[is_wrong], "declares a size that is negative or infinite")
            is_hidden = (declared == 0) & (self.size > 0)
            self._refuse(
                self.owner[is_hidden], "declares 0 bytes for a flow that sends: call its size unknown"
            )
            object.__setattr__(self, "declared", None if (declared == self.size).all() else declared)

    def _refuse(self, culprits: NDArray[np.integer], reason: str) -> None:
        if len(culprits):
            raise InputError(f"coflow {self.ids[culprits[0]]!r} {reason}")

    @classmethod
    def from_coflows(cls, coflows: Iterable[Coflow], fabric: Fabric | None = None) -> Workload:
        """A workload of these coflows. Without a fabric, it has as many 1 Gbit/s ports as they need."""
        coflows = list(coflows)
        flows = [flow for coflow in coflows for flow in coflow.flows]
        ports = 1 + max((max(src, dst, 0) for src, dst, _ in flows), default=0)
        return cls(
            fabric=fabric or Fabric.uniform(ports),
            ids=tuple(coflow.id for coflow in coflows),
            release=np.array([coflow.release for coflow in coflows], dtype=np.float64),
            weight=np.array([coflow.weight for coflow in coflows], dtype=np.float64),
            offsets=np.cumsum([0] + [len(coflow.flows) for coflow in coflows], dtype=np.int64),
            src=np.array([flow[0] for flow in flows], dtype=np.int64),
            dst=np.array([flow[1] for flow in flows], dtype=np.int64),
            size=np.array([flow[2] for flow in flows], dtype=np.float64),
            deadline=np.array([np.inf if one.deadline is None else one.deadline for one in coflows]),
            jobs=Jobs.from_names(
                [coflow.id for coflow in coflows],
                [coflow.job for coflow in coflows],
                [coflow.after for coflow in coflows],
                [coflow.compute for coflow in coflows],
            ),
            declared=np.array([size for coflow in coflows for size in _declared(coflow)], np.float64),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def coflow(self, index: int) -> Coflow:
        """The coflow in this row, with its flows."""
        rows = slice(self.offsets[index], self.offsets[index + 1])
        flows = map(Flow, self.src[rows].tolist(), self.dst[rows].tolist(), self.size[rows].tolist())
        release, weight = float(self.release[index]), float(self.weight[index])
        deadline = np.inf if self.deadline is None else float(self.deadline[index])
        alone = Coflow(
            self.ids[index], tuple(flows), release, weight, None if deadline == np.inf else deadline
        )
        if self.declared is not None and (self.declared[rows] != self.size[rows]).any():
            told = tuple(None if math.isnan(size) else size for size in self.declared[rows].tolist())
            alone = replace(alone, declared=told)
        if not (jobs := self.jobs):
            return alone
        after = tuple(self.ids[parent] for parent in jobs.after[index])
        return replace(alone, job=jobs.ids[jobs.job[index]], after=after, compute=float(jobs.compute[index]))

    def coflows(self) -> list[Coflow]:
        """Every coflow, in the order of `ids`."""
        return [self.coflow(index) for index in range(len(self))]

    def select(self, kept: Mask) -> Workload:
        """The coflows for which `kept` is true, on the same fabric and the same clock.

        A stage that waited for one that is left out waits for that one's parents instead.
        """
        flows = kept[self.owner]
        return Workload(
            fabric=self.fabric,
            ids=tuple(name for name, stays in zip(self.ids, kept, strict=True) if stays),
            release=self.release[kept],
            weight=self.weight[kept],
            offsets=np.concatenate(([0], np.cumsum(np.diff(self.offsets)[kept]))),
            src=self.src[flows],
            dst=self.dst[flows],
            size=self.size[flows],
            deadline=None if self.deadline is None else self.deadline[kept],
            jobs=self.jobs.select(kept) if self.jobs else None,
            declared=None if self.declared is None else self.declared[flows],
        )

    def as_run(self, cct: Floats) -> Workload:
        """The same coflows with no jobs, each released when it was in a run that had these CCTs."""
        return replace(self, release=self.release + self.jobs.heads(cct), jobs=None) if self.jobs else self

    def with_rate(self, rate: float) -> Workload:
        """The same coflows with every link at `rate`."""
        uniform = Fabric.uniform(self.fabric.ports, rate)
        return replace(self, fabric=replace(uniform, names=self.fabric.names))

    def require_fixed_releases(self, what: str) -> None:
        """Refuse jobs, for `what` needs every release in advance."""
        if self.jobs:
            raise InputError(
                f"{what} needs every release in advance, and in this workload of jobs a stage's release "
                "depends on the schedule"
            )

    @property
    def is_batch(self) -> bool:
        """Whether all coflows are released together or, if they are stages, all jobs arrive together."""
        return bool((self.release == self.release[0]).all())

    @cached_property
    def owner(self) -> Ints:
        """The coflow of each flow."""
        return np.repeat(np.arange(len(self), dtype=np.int64), np.diff(self.offsets))

    @cached_property
    def volume(self) -> Floats:
        """V_j, the bytes of each coflow."""
        return np.bincount(self.owner, self.size, len(self)).astype(np.float64)

    @cached_property
    def isolation(self) -> Floats:
        """C0_j - r_j, the time that each coflow takes alone: that of its busiest link."""
        return self._busiest_link(self.owner, len(self))

    @cached_property
    def job_isolation(self) -> Floats:
        """By job, the longer of its critical path and the time that its busiest link needs for all its bytes.

        No job ends sooner, even alone. Without jobs, each coflow is one.
        """
        if not (jobs := self.jobs):
            return self.isolation
        return np.maximum(jobs.spans(self.isolation), self._busiest_link(jobs.job[self.owner], len(jobs)))

    def _busiest_link(self, group: Ints, groups: int) -> Floats:
        ports = self.fabric.ports
        longest = np.zeros(groups)
        for port, capacity in ((self.src, self.fabric.ingress), (self.dst, self.fabric.egress)):
            pairs, pair_of_flow = distinct(group * ports + port, groups * ports)
            seconds = np.bincount(pair_of_flow, self.size) / np.array(capacity)[pairs % ports]
            np.maximum.at(longest, pairs // ports, seconds)
        return longest

    def phi(self, kind: Phi) -> Floats:
        """φ_j, the factor in the generalized slowdown φ_j * cct / isolation."""
        if kind not in ("plain", "volume"):
            raise InputError(f"phi must be 'plain' or 'volume', not {kind!r}")
        return self.volume if kind == "volume" else np.ones(len(self))

    def job_phi(self, kind: Phi) -> Floats:
        """The same factor by job, for which `volume` is the bytes of all its stages."""
        phi = self.phi(kind)
        if not self.jobs:
            return phi
        return np.bincount(self.jobs.job, phi) / (1.0 if kind == "volume" else self.jobs.stages)
