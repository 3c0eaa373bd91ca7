"""One source for each hot loop: interpreted while jobs are small, compiled by Numba once that pays.

Both ways do the same floating-point operations in the same order, so they give the same bits. Starting Numba
takes longer than a small job does, even with every kernel in the cache, so nothing here imports it early.
"""

from __future__ import annotations

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

unsigned = cast("Callable[[int], int]", np.uint32)  # an index that a kernel need not test for a minus sign

# Work is counted in passes through an inner loop, which take the interpreter about a microsecond each.
WORTH_LOADING = 500_000  # in all kernels together, which share the cost of starting Numba
WORTH_COMPILING = 4_000_000  # in one kernel
WORTH_KEEPING = 100_000  # in one kernel of a job that starts Numba anyway, and may well be run again


@dataclass
class _Process:
    """Numba starts once in a process, so whether to start it is a question about the whole process."""

    interpreted_work: float = 0.0
    compiles_on_demand: bool = True
    has_started_numba: bool = False
    worth_keeping: set[str] = field(default_factory=set)  # kernels, by name


_process = _Process()
_eager = ContextVar("eager", default=False)
_new_helpers: list[Callable[..., Any]] = []  # that Numba has not been told of yet
_lock = threading.RLock()


def stop_compiling_on_demand() -> None:
    """From now on, a kernel that is not ready is interpreted: no caller waits for the compiler."""
    _process.compiles_on_demand = False


@contextmanager
def eagerly() -> Iterator[None]:
    """Compile every kernel that this thread runs, however small the job."""
    before = _eager.set(True)
    try:
        yield
    finally:
        _eager.reset(before)


def helper(function: F) -> F:
    """Mark a plain function that kernels call. It must not allocate an array."""
    _new_helpers.append(function)
    return function


def lowest_bit(bits: int) -> int:
    """The position of the lowest set bit. One instruction in a kernel."""
    return int(bits & -bits).bit_length() - 1


def count_bits(bits: int) -> int:
    """How many bits are set. One instruction in a kernel."""
    return int(bits).bit_count()


class Kernel(Generic[P, R]):
    """A loop over arrays. `kernel.sized(work)(...)` runs it in whichever way is sooner done."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.interpreted = function
        self.__doc__ = function.__doc__
        self._name = f"{function.__module__}.{function.__name__}"
        self._ready: Callable[P, R] | None = None
        self._work = 0.0

    @property
    def ready(self) -> bool:
        return self._ready is not None

    def sized(self, work: float) -> Callable[P, R]:
        if self._ready is not None:
            return self._ready
        if _eager.get():
            return self._compile_and_call
        # Many small calls add up, so a sweep of small jobs ends up compiled too.
        self._work += work
        _process.interpreted_work += work
        if self._work >= WORTH_KEEPING:
            _process.worth_keeping.add(self._name)
        enough = WORTH_KEEPING if _process.has_started_numba else WORTH_COMPILING
        pays = self._work >= enough or (_process.interpreted_work >= WORTH_LOADING and self._cached)
        return self._compile_and_call if pays and _process.compiles_on_demand else self.interpreted

    @cached_property
    def _cached(self) -> bool:
        folder = cache_folder()
        return folder is not None and (folder / self._name).exists()

    def _compile_and_call(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with _lock:
            compiled = self._ready or _dispatcher(self.interpreted)
            result = compiled(*args, **kwargs)
            self._ready, _process.has_started_numba = compiled, True
        if folder := cache_folder():
            # For `_cached`, which cannot ask Numba without starting it. The next job compiles those it lacks.
            for name in (self._name, *tuple(_process.worth_keeping)):
                with suppress(OSError):
                    (folder / name).touch()
        return result


@cache
def cache_folder() -> Path | None:
    """Where compiled kernels are kept, or None if no folder can be written to.

    Numba notices edits to a kernel's own file alone, and not to the helpers and constants that it imports.
    So the folder is named after the source of the whole package.
    """
    package = Path(__file__).parents[1]
    key = hashlib.sha256(ascii((sys.version, package)).encode())
    for source in sorted(package.rglob("*.py")):
        key.update(source.read_bytes())
    users = os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    for parent in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(package / "__pycache__"), users)):
        folder = Path(parent, "cofair-kernels", key.hexdigest()[:16])
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _dispatcher(function: Callable[P, R]) -> Callable[P, R]:
    import numba
    from numba.extending import register_jitable

    _teach_bit_instructions()
    while _new_helpers:
        # Without reference counts, passing a tuple of arrays to a helper costs nothing.
        register_jitable(_nrt=False, error_model="numpy", forceinline=True)(_new_helpers.pop())
    # A function's cache is chosen as it is decorated, so the program's own Numba code keeps its folder.
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder() or "")
    try:
        return numba.njit(cache=bool(config.CACHE_DIR), nogil=True, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = theirs


@cache
def _teach_bit_instructions() -> None:
    from numba.extending import intrinsic, overload

    def ctpop(_context: Any, bits: Any) -> Any:
        return bits(bits), lambda _context, builder, _signature, args: builder.ctpop(args[0])

    population: Any = intrinsic(ctpop)
    overload(count_bits, strict=False)(lambda bits: lambda bits: population(bits))
    # LLVM knows this idiom for counting the trailing zeros.
    overload(lowest_bit, strict=False)(lambda bits: lambda bits: population(~bits & (bits - 1)))
