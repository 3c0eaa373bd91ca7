"""PyTorch: each collective on gloo is a coflow.

Every collective goes through an operator of PyTorch's dispatcher, whether the job calls it, or DDP's reducer,
or a communication hook. The hook stands in front of those operators and passes their arguments on untouched.
So the arithmetic is PyTorch's own, and DDP's one place for a communication hook stays the user's.
"""

from __future__ import annotations

import atexit
import itertools
import os
import time
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

from . import gloo
from .link import Flows, link

VERSIONS = ("2.13",)
# A smaller collective is over sooner than it could be registered, and fits the burst of unnamed traffic.
LEAST_FLOW_BYTES = 4096
_MOST_AWAITED = 32
_EXIT_PATIENCE_SECONDS = 0.5
_callbacks: weakref.WeakSet[Callable[[Any], None]] = weakref.WeakSet()  # those that PyTorch still holds


def _bytes(tensors: Any) -> int:
    if isinstance(tensors, (list, tuple)):
        return sum(map(_bytes, tensors))
    return tensors.numel() * tensors.element_size()


def _own_row(call: Any) -> list[float] | None:
    """What this rank sends to each in an all-to-all, if the others' rows may be different."""
    if hasattr(call, "input_tensors"):
        return [_bytes(tensor) for tensor in call.input_tensors]
    if splits := call.input_split_sizes:
        return [_bytes(call.input) * rows / max(sum(splits), 1) for rows in splits]
    return [_bytes(call.input) / call.n] * call.n if call.output_split_sizes else None


# By operator: the collective's name, and its flows from the operator's arguments and `n`, the group's size.
_OPERATORS: dict[str, tuple[str, Callable[[Any], Flows]]] = {
    "allreduce_": ("all_reduce", lambda c: gloo.all_reduce(c.n, _bytes(c.tensors[0]))),
    "allreduce_coalesced_": ("all_reduce", lambda c: gloo.all_reduce(c.n, _bytes(c.tensors))),
    "broadcast_": ("broadcast", lambda c: gloo.broadcast(c.n, _bytes(c.tensors[0]), c.root_rank)),
    "reduce_": ("reduce", lambda c: gloo.reduce(c.n, _bytes(c.tensors[0]), c.root_rank)),
    "allgather_": ("all_gather", lambda c: gloo.all_gather(c.n, _bytes(c.input_tensors))),
    "_allgather_base_": ("all_gather", lambda c: gloo.all_gather(c.n, _bytes(c.input_tensor))),
    "allgather_into_tensor_coalesced_": ("all_gather", lambda c: gloo.all_gather(c.n, _bytes(c.inputs))),
    "reduce_scatter_": ("reduce_scatter", lambda c: gloo.all_reduce(c.n, _bytes(c.input_tensors))),
    "_reduce_scatter_base_": ("reduce_scatter", lambda c: gloo.all_reduce(c.n, _bytes(c.input_tensor))),
    "reduce_scatter_tensor_coalesced_": ("reduce_scatter", lambda c: gloo.all_reduce(c.n, _bytes(c.inputs))),
    "gather_": ("gather", lambda c: gloo.gather(c.n, _bytes(c.input_tensors), c.root_rank)),
    "scatter_": ("scatter", lambda c: gloo.scatter(c.n, _bytes(c.output_tensors), c.root_rank)),
    "alltoall_": ("all_to_all", lambda c: []),
    "alltoall_base_": ("all_to_all", lambda c: gloo.all_to_all(c.n, _bytes(c.input) / c.n)),
}


class _Hook:
    def __init__(self, torch: Any) -> None:
        self._dist, self._keys = torch.distributed, torch._C.DispatchKey
        self._host, self._hosts = int(os.environ["COFAIR_INDEX"]), os.environ["COFAIR_HOSTS"].split()
        # Every rank of a group calls its collectives in the same order, so counting them names them.
        self._counts: dict[tuple[str, tuple[int, ...]], Iterator[int]] = {}
        self._ranks: weakref.WeakKeyDictionary[Any, tuple[int, ...]] = weakref.WeakKeyDictionary()
        self._awaited: dict[Any, str] = {}  # by their work, the collectives that do not tell of their end
        self._watch_waits()
        self._library = torch.library.Library("c10d", "IMPL")
        for name in _OPERATORS:
            operator = getattr(torch.ops.c10d, name).default
            fields = [argument.name for argument in operator._schema.arguments]
            self._library.impl(
                name, partial(self._call, name, operator, fields), "BackendSelect", with_keyset=True
            )

    def _call(self, name: str, operator: Any, fields: list[str], keys: Any, *args: Any, **kwargs: Any) -> Any:
        id = None
        if link.is_on and keys.has(self._keys.CPU):  # and not sparse, or a stand-in for tracing
            with link.guard():
                id = self._begin(name, SimpleNamespace(**dict(zip(fields, args)), **kwargs))  # noqa: B905
        result = operator.redispatch(keys.remove(self._keys.BackendSelect), *args, **kwargs)
        if id:
            with link.guard():
                self._end_with(self._dist.Work.unbox(result[-1] if isinstance(result, tuple) else result), id)
        return result

    def _begin(self, name: str, call: Any) -> str | None:
        group = self._dist.ProcessGroup.unbox(call.process_group)
        if not (ranks := self._ranks_of(group)):
            return None
        call.n, (kind, pattern) = len(ranks), _OPERATORS[name]
        flows, parts = pattern(call), 1
        if kind == "all_to_all" and (row := _own_row(call)) is not None:
            flows, parts = [(group.rank(), rank, size) for rank, size in enumerate(row)], call.n
        elif max((size for _, _, size in flows), default=0) < LEAST_FLOW_BYTES:
            return None
        number = next(self._counts.setdefault((group.group_name, ranks), itertools.count(1)))
        id = f"{number}-{kind}" + ("" if group.group_name == "0" else f"-group-{group.group_name[:8]}")
        link.begin(id, [(ranks[src], ranks[dst], size) for src, dst, size in flows], parts=parts)
        return id

    def _ranks_of(self, group: Any) -> tuple[int, ...]:
        """The job's hosts that the group's ranks are on. None for a group that has no traffic to schedule."""
        dist = self._dist
        if group not in self._ranks:
            if (dist.get_rank(), dist.get_world_size()) != (self._host, len(self._hosts)):
                link.give_up("the hook needs one rank on each host, in the order of --hosts")
            is_ours = link.is_on and group.size() > 1 and "gloo" in dist.get_backend_config(group)
            self._ranks[group] = tuple(dist.get_process_group_ranks(group)) if is_ours else ()
        return self._ranks[group]

    def _end_with(self, work: Any, id: str) -> None:
        def end(future: Any) -> None:
            self._end(id)

        try:
            _callbacks.add(end)
            work.get_future().add_done_callback(end)
        except RuntimeError:  # reduce_scatter has no future, so its end is when the job has waited for it
            self._awaited[work] = id
            if len(self._awaited) > _MOST_AWAITED:  # it waits in C++, and a work holds on to its tensors
                del self._awaited[next(iter(self._awaited))]

    def _end(self, id: str) -> None:
        with link.guard():
            link.end(id, self._host)

    def _watch_waits(self) -> None:
        wait = self._dist.Work.wait

        def wait_and_end(work: Any, *args: Any, **kwargs: Any) -> Any:
            result = wait(work, *args, **kwargs)
            if id := self._awaited.pop(work, None):
                self._end(id)
            return result

        self._dist.Work.wait = wait_and_end


_attached: list[_Hook] = []  # PyTorch takes the operators back once their library is collected


def _await_callbacks() -> None:
    """They run on gloo's threads, which abort the process if they are still in Python when it shuts down."""
    deadline = time.monotonic() + _EXIT_PATIENCE_SECONDS
    while _callbacks and time.monotonic() < deadline:
        time.sleep(0.002)


def attach(torch: Any) -> None:
    atexit.register(_await_callbacks)
    _attached.append(_Hook(torch))
