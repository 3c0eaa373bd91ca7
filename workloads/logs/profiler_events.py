"""The collectives in one rank's trace from PyTorch's profiler.

gloo's are events such as `gloo:all_reduce`, whose root and splits are in the `c10d::` call that started them.
NCCL's are kernels, described by the `record_param_comms` event with the same `External id`.
"""

from __future__ import annotations

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..reading.limits import MAX_PORTS, SIZE
from ..reading.source import Content
from ..reading.text import opening
from .fields import Fields

_field = Fields("PyTorch")

# By the names of C++'s types and of PyTorch's, in lower case and without `c10::`.
_BYTES = {
    name: size
    for size, names in {
        1: "bool,byte,char,signed char,unsigned char",
        2: "half,bfloat16,short,short int,short unsigned int,uint16",
        4: "float,int,unsigned int,uint32",
        8: "double,long,long int,long long,long unsigned int,uint64,complexfloat,complex<float>",
        16: "complexdouble,complex<double>",
    }.items()
    for name in names.split(",")
}
_KINDS = (
    "all_reduce",
    "all_gather",
    "reduce_scatter",
    "all_to_all",
    "broadcast",
    "reduce",
    "gather",
    "scatter",
)
# By gloo's collective: the call that starts it, and the place of the root or the splits among its inputs.
_CALLS = {
    "broadcast": ("c10d::broadcast_", 2),
    "reduce": ("c10d::reduce_", 3),
    "gather": ("c10d::gather_", 3),
    "scatter": ("c10d::scatter_", 3),
    "all_to_all": ("c10d::alltoall_", 4),
}
NO_GROUP = "no group named, in a job that has smaller groups on gloo: use `cofair run --record`"
_NO_SHAPES = "no sizes: profile with record_shapes=True"


class Part(NamedTuple):
    """One rank's part in a collective. `size` is the bytes of its input, and times are nanoseconds."""

    backend: str
    group: str
    ranks: tuple[int, ...]
    kind: str
    size: int
    root: int  # counted within the group
    splits: Sequence[int]  # of an all-to-all's input, in any unit; none if they are equal
    began: int
    ended: int


class _Unreadable(Exception):
    """What a collective lacks, and the remedy if there is one."""


def is_trace(content: Content) -> bool:
    start = opening(content.data)
    return start.lstrip().startswith("{") and bool(re.search(r'"(traceEvents|distributedInfo)"\s*:', start))


class Trace:
    """`unread` counts the events that are in no part, by what they have or lack."""

    def __init__(self, text: str) -> None:
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the trace is cut short, or is not valid JSON: {quoted(str(error))}") from None
        if "distributedInfo" not in document:
            raise InputError("the trace has no 'distributedInfo': profile after init_process_group")
        info = _field(document, "distributedInfo", dict)
        self.rank, self.world = _field(info, "rank", int), _field(info, "world_size", int)
        if not 0 <= self.rank < self.world <= MAX_PORTS:
            raise InputError(f"rank {self.rank} of {self.world} is not one of at most {MAX_PORTS:,} ports")
        self.parts: list[Part] = []
        self.unread: Counter[str] = Counter()
        self._groups = _field(info, "pg_config", list, [])
        self._base = _field(document, "baseTimeNanoseconds", int, 0)
        spans = [one for one in _field(document, "traceEvents", list) if _field(one, "ph", str, "") == "X"]
        spans.sort(key=lambda event: _field(event, "ts", float))
        self._read_gloo(spans)
        self._read_nccl(spans)

    def _add(self, read: Callable[..., Part], *arguments: Any) -> None:
        try:
            self.parts.append(read(*arguments))
        except _Unreadable as lack:
            self.unread[str(lack)] += 1

    def _times(self, events: list[Any]) -> tuple[int, int]:
        ended = max(_field(event, "ts", float) + _field(event, "dur", float) for event in events)
        return self._base + round(events[0]["ts"] * 1000), self._base + round(ended * 1000)

    def _read_gloo(self, spans: list[Any]) -> None:
        named = defaultdict(list)
        for event in spans:
            if _field(event, "cat", str, "") != "gpu_user_annotation":  # a copy of the CPU's event
                named[_field(event, "name", str).replace("alltoall_base_", "alltoall_")].append(event)
        for name in [name for name in named if name.startswith("gloo:") and name != "gloo:barrier"]:
            kind = name.removeprefix("gloo:")
            calls = named[_CALLS[kind][0]] if kind in _CALLS else []
            for number, event in enumerate(named[name]):
                self._add(self._gloo, kind, event, calls[number] if len(calls) == len(named[name]) else None)

    def _gloo(self, kind: str, event: Any, call: Any) -> Part:
        if kind not in _KINDS:
            raise _Unreadable(f"the kind {quoted(kind)}, which is not read")
        for group in self._groups:
            if (
                "gloo" in _field(group, "backend_config", str, "gloo")
                and _field(group, "pg_size", int) != self.world
            ):
                raise _Unreadable(NO_GROUP)
        args = _field(event, "args", dict, {})
        if "Input Dims" not in args and not (kind == "scatter" and "Input Dims" in _args(call)):
            raise _Unreadable(_NO_SHAPES)  # Of a scatter, only the root has inputs.
        types, dims = _field(args, "Input type", list, []), _field(args, "Input Dims", list, [])
        if len(types) != len(dims):
            raise InputError("a collective's 'Input type' and 'Input Dims' differ in length")
        sizes = [_bytes(type, _numbers(shape, "Input Dims")) for type, shape in zip(types, dims, strict=True)]
        root, splits = 0, sizes if len(sizes) > 1 else []
        if kind in _CALLS and not (kind == "all_to_all" and splits):
            inputs = _field(_args(call), "Concrete Inputs", list, [])[_CALLS[kind][1] :]
            if not inputs:
                raise _Unreadable("no call that gives their root or their splits")
            if kind == "all_to_all":
                splits = _numbers(inputs[0], "Concrete Inputs")
            else:
                [root] = _numbers(f"[{inputs[0] or None}]", "Concrete Inputs")[:1]
        ranks = tuple(range(self.world))
        return _checked(Part("gloo", "0", ranks, kind, sum(sizes), root, splits, *self._times([event])))

    def _read_nccl(self, spans: list[Any]) -> None:
        records, kernels = {}, defaultdict(list)
        for number, event in enumerate(spans):
            link = str(_args(event).get("External id", f"none {number}"))
            if event.get("cat") != "kernel":
                if "Collective name" in _args(event):
                    records[link] = _args(event)
            elif "Collective name" in _args(event) or _field(event, "name", str).startswith("nccl"):
                kernels[link].append(event)
        for link, events in kernels.items():
            self._add(self._nccl, _args(events[0]) | records.get(link, {}), events)
        if not kernels and (calls := sum(event["name"].startswith("nccl:") for event in spans)):
            self.unread["no kernel: profile with ProfilerActivity.CUDA"] += calls

    def _nccl(self, args: dict[str, Any], kernels: list[Any]) -> Part:
        if "Collective name" not in args:
            raise _Unreadable(f"{_NO_SHAPES}, in a recent PyTorch")
        name = _field(args, "Collective name", str)
        bare = name.replace("_", "")  # as in `_allgather_base` and `all_to_allv`
        kind = next((kind for kind in _KINDS if bare.startswith(kind.replace("_", ""))), None)
        if kind is None:
            raise _Unreadable(f"the kind {quoted(name)}, which is not read")
        group = str(args.get("Process Group Name", "0"))
        ranks = self._ranks(group, args)
        side, copies = ("Out msg nelems", len(ranks)) if kind == "scatter" else ("In msg nelems", 1)
        size = _bytes(_field(args, "dtype", str), _numbers([_field(args, side, int), copies], side))
        splits = _numbers(args.get("In split size", []), "In split size") if kind == "all_to_all" else []
        root = 0
        if kind in _CALLS and kind != "all_to_all":
            if "Rank" not in args:
                raise _Unreadable("no call that gives their root: profile with ProfilerActivity.CPU too")
            root = _field(args, "Rank", int)
        return _checked(Part("nccl", group, ranks, kind, size, root, splits, *self._times(kernels)))

    def _ranks(self, name: str, args: dict[str, Any]) -> tuple[int, ...]:
        size = _field(args, "Group size", int)
        listed = [group.get("ranks") for group in self._groups if _field(group, "pg_name", str, "") == name]
        given = next(filter(None, listed), range(size) if size == self.world else None)
        ranks = _numbers(args.get("Process Group Ranks", []) if given is None else given, "ranks")
        if len(set(ranks)) != size or self.rank not in ranks or max(ranks) >= self.world:
            raise _Unreadable("no list of their group's ranks")
        return tuple(ranks)


def _args(event: Any) -> dict[str, Any]:
    return _field(event, "args", dict, {})


def _checked(part: Part) -> Part:
    if not 0 <= part.root < len(part.ranks):
        raise InputError(f"a {part.kind} among {len(part.ranks)} ranks has the root {part.root}")
    if part.kind == "all_to_all" and len(part.splits) not in (0, len(part.ranks)):
        raise _Unreadable("not one split for each rank")
    return part


def _numbers(value: Any, name: str) -> list[int]:
    """A list of counts, which may be written as text."""
    if isinstance(value, str):
        if not re.fullmatch(r"\[\s*(?:[0-9]{1,18}\s*(?:,\s*[0-9]{1,18}\s*)*)?\]", value):
            raise _Unreadable(f"no whole list as their {name!r}")  # The profiler shortens long ones.
        return [int(number) for number in re.findall("[0-9]+", value)]
    numbers = _field.checked(list(value) if isinstance(value, range) else value, name, list)
    if any(_field.checked(number, name, int) < 0 for number in numbers):
        raise InputError(f"{quoted(numbers)} is not what PyTorch writes for {name!r}")
    return numbers


def _bytes(type: Any, shape: list[int]) -> int:
    name = _field.checked(type, "Input type", str).lower().removeprefix("c10::")
    each = 1 if name.startswith("float8") else _BYTES.get(name)
    if each is None:
        raise _Unreadable(f"the type {quoted(type)}, whose size is not known")
    SIZE.check(min(size := each * math.prod(shape), 10**19))
    return size
