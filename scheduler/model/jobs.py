"""Jobs: graphs of coflows, called stages, each of which is released when those before it have ended."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from ..support.arrays import Floats, Ints, Mask
from ..support.errors import InputError

_NAMED_IN_A_CYCLE = 8


@dataclass(frozen=True, eq=False)
class Jobs:
    """The jobs of a workload. `ids` names them, and the other fields have a row for each coflow.

    Coflow j is a stage of job number `job[j]`. It is released `compute[j]` seconds after the last of the
    coflows in the rows `after[j]` has ended, or after its job's arrival if there are none.
    """

    ids: tuple[str, ...]
    job: Ints
    after: tuple[tuple[int, ...], ...]
    compute: Floats

    @classmethod
    def from_names(
        cls,
        coflows: Sequence[str],
        job: Sequence[str | None],
        after: Sequence[Sequence[str]],
        compute: Sequence[float],
    ) -> Jobs | None:
        """From each coflow's id, job, parents' ids and delay. It is None if no coflow has any of the three.

        A coflow that names no job is a job of its own, with the same id.
        """
        named = set(job) - {None}
        if not (named or any(after) or any(compute)):
            return None
        row = {name: j for j, name in enumerate(coflows)}
        for name, own, parents in zip(coflows, job, after, strict=True):
            if isinstance(parents, str):
                raise InputError(f"coflow {name!r} needs a list of ids as `after`, not the text {parents!r}")
            if own is None and parents:
                raise InputError(f"coflow {name!r} comes after {parents[0]!r}, so both need the same job")
            if own is None and name in named:
                raise InputError(f"coflow {name!r} has no job, but a job of other coflows has its name")
            for parent in parents:
                if parent not in row:
                    raise InputError(f"coflow {name!r} comes after {parent!r}, which is not in the workload")
        number: dict[str, int] = {}
        names = (name if own is None else own for name, own in zip(coflows, job, strict=True))
        of_coflow = np.array([number.setdefault(name, len(number)) for name in names], np.int64)
        rows = tuple(tuple(row[parent] for parent in dict.fromkeys(parents)) for parents in after)
        return cls(tuple(number), of_coflow, rows, np.array(compute, np.float64))

    def __len__(self) -> int:
        return len(self.ids)

    def check(self, coflows: Sequence[str], arrival: Floats) -> None:
        """Raise `InputError` unless these coflows, with these arrivals of their jobs, can be its stages."""
        if not len(self.job) == len(self.after) == len(self.compute) == len(coflows):
            raise InputError(f"each of the {len(coflows)} coflows needs a job, its parents and a delay")
        if len(set(self.ids)) != len(self) or not np.array_equal(np.unique(self.job), np.arange(len(self))):
            raise InputError("every job needs an id of its own, and at least one stage")
        for j in np.flatnonzero(~(np.isfinite(self.compute) & (self.compute >= 0))).tolist():
            raise InputError(f"coflow {coflows[j]!r} has a computing time that is negative or not finite")
        child = np.repeat(np.arange(len(coflows)), list(map(len, self.after)))
        parent = np.fromiter(chain.from_iterable(self.after), np.int64, len(child))
        for k in np.flatnonzero((parent < 0) | (parent >= len(coflows))):
            raise InputError(f"coflow {coflows[child[k]]!r} comes after row {parent[k]}, which is no coflow")
        for k in np.flatnonzero(self.job[child] != self.job[parent]):
            one, other = (f"{coflows[j]!r} of job {self.ids[self.job[j]]!r}" for j in (child[k], parent[k]))
            raise InputError(f"coflow {one} comes after {other}: a stage can wait only within its own job")
        first = self.first_stage[self.job]
        for j in np.flatnonzero(arrival != arrival[first]).tolist():
            raise InputError(
                f"job {self.ids[self.job[j]]!r} has two arrivals: {coflows[first[j]]!r} has the release "
                f"{arrival[first[j]]:.15g} and {coflows[j]!r} has {arrival[j]:.15g}. A stage's release is "
                "its job's arrival, and `compute` delays it"
            )
        if len(self.parents_first) < len(coflows):
            cycle = self._cycle()
            names = [repr(coflows[j]) for j in cycle[:_NAMED_IN_A_CYCLE]]
            names += ["..."] * (len(cycle) > _NAMED_IN_A_CYCLE) + names[:1]
            raise InputError(f"job {self.ids[self.job[cycle[0]]]!r} has a cycle: {' after '.join(names)}")

    def _cycle(self) -> list[int]:
        stuck = set(range(len(self.job))).difference(self.parents_first)
        j, steps = min(stuck), dict[int, int]()
        while j not in steps:
            steps[j] = len(steps)
            j = next(parent for parent in self.after[j] if parent in stuck)
        return list(steps)[steps[j] :]

    @cached_property
    def first_stage(self) -> Ints:
        """By job, the first row that is one of its stages."""
        return np.unique(self.job, return_index=True)[1].astype(np.int64)

    @cached_property
    def stages(self) -> Ints:
        """By job, how many stages it has."""
        return np.bincount(self.job, minlength=len(self))

    @cached_property
    def children(self) -> list[list[int]]:
        """By coflow, the rows of those that wait for it."""
        children: list[list[int]] = [[] for _ in self.after]
        for j, parents in enumerate(self.after):
            for parent in parents:
                children[parent].append(j)
        return children

    @cached_property
    def parents_first(self) -> list[int]:
        """The coflows' rows, in an order in which each comes after those that it waits for."""
        waiting = list(map(len, self.after))
        rows = [j for j, count in enumerate(waiting) if not count]
        for j in rows:
            for child in self.children[j]:
                waiting[child] -= 1
                if not waiting[child]:
                    rows.append(child)
        return rows

    def heads(self, seconds: Floats) -> Floats:
        """By coflow, the time from its job's arrival to its release, if each coflow takes its `seconds`."""
        head, took = self.compute.tolist(), seconds.tolist()
        for j in self.parents_first:
            head[j] += max([head[parent] + took[parent] for parent in self.after[j]], default=0.0)
        return np.array(head)

    def tails(self, seconds: Floats) -> Floats:
        """By coflow, the longest path that follows its end, if each coflow takes its `seconds`."""
        tail, took = [0.0] * len(seconds), (self.compute + seconds).tolist()
        for j in reversed(self.parents_first):
            tail[j] = max([took[child] + tail[child] for child in self.children[j]], default=0.0)
        return np.array(tail)

    def spans(self, seconds: Floats) -> Floats:
        """By job, the time from its arrival to its last stage's end, if each coflow takes its `seconds`."""
        span = np.zeros(len(self))
        np.maximum.at(span, self.job, self.heads(seconds) + seconds)
        return span

    def select(self, kept: Mask) -> Jobs:
        """With the stages for which `kept` is true. The others take no time, and pass on their parents.

        A stage takes over the computing time of the dropped ones before it. It has only one delay, so where
        the paths to it would add different times, it takes the least.
        """
        after, compute = list(self.after), self.compute.tolist()
        stays, row = kept.tolist(), (np.cumsum(kept) - 1).tolist()
        for j in self.parents_first:
            compute[j] += min([0.0 if stays[parent] else compute[parent] for parent in after[j]], default=0.0)
            through = ((parent,) if stays[parent] else after[parent] for parent in after[j])
            after[j] = tuple(dict.fromkeys(chain.from_iterable(through)))
        jobs, job = np.unique(self.job[kept], return_inverse=True)
        return Jobs(
            tuple(self.ids[number] for number in jobs.tolist()),
            job.astype(np.int64),
            tuple(tuple(row[parent] for parent in after[j]) for j in np.flatnonzero(kept).tolist()),
            np.array(compute)[kept],
        )
