"""A workload under construction: what all readers share, from the checks to the flat arrays."""

from __future__ import annotations

import math
import re
import unicodedata
from array import array
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...scheduler.model.jobs import Jobs
from ...scheduler.model.workload import Fabric, Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from .limits import MAX_COFLOWS, MAX_FLOWS, MAX_NAME_LENGTH, MAX_PORTS, check_count
from .text import Warn, counted, listed

_WHOLE = re.compile(r"\+?([0-9]+)(?:[.,]0{0,2})?")  # spreadsheets and pandas write 3 as 3.0
_NUMERIC = re.compile(r"[+\-−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)")
_SOCKET = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,3}){3}|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}")
UNKNOWN = "unknown"  # as a declared size
_MISSING = {"nan", "n/a", "#n/a", "null", "none", "-", "#ref!", "#value!", "#name?", "#div/0!"}


def check_name(name: str, kind: str) -> str:
    if not name.strip():
        raise InputError(f"the {kind} is empty")
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"the {kind} {quoted(name)} is longer than {MAX_NAME_LENGTH} characters")
    if re.search("[\0\ufeff\ud800-\udfff]", name):
        raise InputError(f"the {kind} {quoted(name)} holds a character that is not text")
    return name


def port_label(text: str) -> int | str:
    """A port's number, or else its host name."""
    check_name(text, "port")
    if whole := _WHOLE.fullmatch(text):
        if int(whole[1]) >= MAX_PORTS:
            raise InputError(f"port {quoted(text)} is past the limit of {MAX_PORTS:,} ports")
        return int(whole[1])
    if _NUMERIC.fullmatch(text) or text.lower() in _MISSING:
        raise InputError(f"{quoted(text)} is not a port: write a whole number from 0, or a host name")
    return text


def number_ports(labels: Sequence[int | str], warn: Warn) -> tuple[list[int], Fabric]:
    """The port of each label, and a fabric of 1 Gbit/s ports that has them all."""
    numbers = [label for label in labels if isinstance(label, int)]
    if len(numbers) == len(labels):
        return numbers, Fabric.uniform(max(numbers, default=0) + 1)
    if numbers:
        hosts = listed(label for label in labels if isinstance(label, str))
        warn(f"some ports are numbers and some are not ({hosts}), so all are read as host names")
    names = sorted({str(label) for label in labels}, key=_natural_order)
    check_count(len(names), MAX_PORTS, "ports")
    _refuse_sockets(names)
    warn_of_lookalikes(names, "hosts", warn)
    ports = {name: port for port, name in enumerate(names)}
    return [ports[str(label)] for label in labels], replace(Fabric.uniform(len(names)), names=tuple(names))


def _refuse_sockets(names: Iterable[str]) -> None:
    """As ports of their own, the sockets of one host would never compete for its link."""
    seen: dict[str, str] = {}
    for name in names:
        if (socket := _SOCKET.fullmatch(name)) and (other := seen.setdefault(socket[1], name)) != name:
            raise InputError(
                f"{quoted(other)} and {quoted(name)} are one host with two TCP ports: write only the address"
            )


def warn_of_lookalikes(names: Iterable[str], kind: str, warn: Warn) -> None:
    """`etl` and `ETL` may be two things, or one that was typed twice."""
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            warn(f"{quoted(other)} and {quoted(name)} look alike, and are read as different {kind}")
            return


def _natural_order(name: str) -> tuple[list[int | str], str]:
    """h2 before h10."""
    parts = re.split("([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def bridging(jobs: Jobs | None, kept: NDArray[np.bool_]) -> str:
    """For a message about stages that are left out: what that does to the rest of their jobs."""
    if not jobs:
        return ""
    notes = ""
    if any(kept[child] for row in np.flatnonzero(~kept) for child in jobs.children[row]):
        notes += ". The stages after them wait for those before them"
    instant = np.zeros(len(kept))
    before = jobs.spans(instant)[np.unique(jobs.job[kept])]
    if lost := int((jobs.select(kept).spans(instant[kept]) < before * (1 - 1e-9)).sum()):
        notes += f". This takes computing time out of {counted(lost, 'job')}"
    return notes


def _warn_of_other_unit(declared: NDArray[np.float64], size: NDArray[np.float64], warn: Warn) -> None:
    is_wrong = (declared != size) & (declared > 0) & (size > 0)
    ratios = declared[is_wrong] / size[is_wrong]
    if len(ratios) and (ratios.min() > 300 or ratios.max() < 1 / 300):
        warn("the declared sizes are hundreds of times off or more: are they in another unit than the sizes?")


class Draft:
    """Coflows in the order of their first mention, and their flows in any order."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self.release: list[float] = []
        self.weight: list[float] = []
        self.deadline: list[float] = []
        self.job: list[str | None] = []
        self.after: list[Sequence[str]] = []
        self.compute: list[float] = []
        self.owner = array("q")
        self.src = array("q")
        self.dst = array("q")
        self.size = array("d")
        self.declared = array("d")  # as far as the last flow that declares a size

    def add_coflow(
        self, name: str, release: float = 0.0, weight: float = 1.0, deadline: float = math.inf
    ) -> int:
        if check_name(name, "coflow id") in self.index:
            raise InputError(f"a second coflow has the id {quoted(name)}")
        self.index[name] = check_count(len(self.index) + 1, MAX_COFLOWS, "coflows") - 1
        self.release.append(release)
        self.weight.append(weight)
        self.deadline.append(deadline)
        self.job.append(None)
        self.after.append(())
        self.compute.append(0.0)
        return self.index[name]

    def set_stage(self, coflow: int, job: str | None, after: Sequence[str], compute: float) -> None:
        self.job[coflow] = None if job is None else check_name(job, "job")
        self.after[coflow], self.compute[coflow] = after, compute

    def share_arrivals(self, stated: Collection[int]) -> None:
        """Give each stage that states no release that of a stage of its job that does."""
        arrival = {self.job[coflow]: self.release[coflow] for coflow in stated}
        for coflow, job in enumerate(self.job):
            if job is not None and coflow not in stated:
                self.release[coflow] = arrival.get(job, 0.0)

    def add_flow(self, coflow: int, src: int, dst: int, size: float) -> None:
        if len(self.size) >= MAX_FLOWS:
            self.check_room(1)
        self.owner.append(coflow)
        self.src.append(src)
        self.dst.append(dst)
        self.size.append(size)

    def declare(self, size: float) -> None:
        """What the flow that was added last declares, or NaN if its size is unknown."""
        if size == 0 < self.size[-1]:
            raise InputError(f"a flow that sends cannot declare 0 bytes: write `{UNKNOWN}`, or a size")
        self.declared.extend(self.size[len(self.declared) : -1])
        self.declared.append(size)

    def add_shuffle(self, coflow: int, mappers: list[int], reducers: list[int], sizes: list[float]) -> None:
        """A flow from every mapper to each reducer in turn, with one size for each reducer's flows."""
        self.check_room(len(mappers) * len(reducers))
        self.owner.extend(array("q", [coflow]) * (len(mappers) * len(reducers)))
        self.src.extend(array("q", mappers) * len(reducers))
        self.dst.frombytes(np.array(reducers, dtype=np.int64).repeat(len(mappers)).tobytes())
        self.size.frombytes(np.array(sizes, dtype=np.float64).repeat(len(mappers)).tobytes())

    def check_room(self, flows: int) -> None:
        check_count(len(self.size) + flows, MAX_FLOWS, "flows")

    def finish(self, fabric: Fabric, warn: Warn, *, port_of: Sequence[int] | None = None) -> Workload:
        """`port_of` translates the flows' `src` and `dst`, where those were not yet port numbers."""
        if not self.index:
            raise InputError("there are no coflows")
        owner, src, dst = (np.asarray(column, dtype=np.int64) for column in (self.owner, self.src, self.dst))
        size = np.asarray(self.size, dtype=np.float64)
        if port_of is not None:
            ports = np.array(port_of, dtype=np.int64)
            src, dst = ports[src], ports[dst]

        ids = np.array(list(self.index), dtype=object)
        release = np.array(self.release, dtype=np.float64)
        if jobs := Jobs.from_names(list(self.index), self.job, self.after, self.compute):
            jobs.check(list(self.index), release)
        sends = np.bincount(owner, size, len(ids)) > 0
        if not sends.any():
            raise InputError("no coflow has anything to send")
        rows: slice | NDArray[np.intp] = slice(None)
        if not sends.all() or (owner[1:] < owner[:-1]).any():
            rows = np.argsort(owner, kind="stable")
            rows = rows[sends[owner[rows]]]
        if not sends.all():
            empty = f"{counted((~sends).sum(), 'coflow')} with nothing to send: {listed(ids[~sends])}"
            warn(f"left out {empty}{bridging(jobs, sends)}")
            jobs = jobs.select(sends) if jobs else None
        deadline = np.array(self.deadline, dtype=np.float64)
        if len(at_once := ids[sends & (deadline == 0)]):
            warn(f"a deadline of 0 cannot be met; for no deadline, leave it out: {listed(at_once)}")
        widths = np.bincount(owner, minlength=len(ids))[sends]
        declared = (
            np.concatenate((self.declared, size[len(self.declared) :]))[rows] if self.declared else None
        )
        if declared is not None:
            _warn_of_other_unit(declared, size[rows], warn)
        return Workload(
            fabric=fabric,
            ids=tuple(ids[sends]),
            release=release[sends],
            weight=np.array(self.weight, dtype=np.float64)[sends],
            offsets=np.concatenate(([0], np.cumsum(widths))).astype(np.int64),
            src=src[rows],
            dst=dst[rows],
            size=size[rows],
            deadline=deadline[sends],
            jobs=jobs,
            declared=declared,
        )
