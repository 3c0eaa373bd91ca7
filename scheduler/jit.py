"""One source for each hot loop: interpreted while jobs are small, compiled by Numba once that pays.

Both ways do the same floating-point operations in the same order, so they give the same bits.
"""

from __future__ import annotations

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

# Work is counted in passes through an inner loop, which take the interpreter about a microsecond each.
WORTH_LOADING = 500_000
WORTH_COMPILING = 4_000_000

_helpers: set[Any] = set()
_registered: set[Any] = set()
_lock = threading.RLock()
_compile_on_demand = True


def helper(function: F) -> F:
    """Mark a plain function that kernels call. It must not allocate an array."""
    _helpers.add(function)
    return function


def lowest_bit(bits: int) -> int:
    """The position of the lowest set bit. One instruction in a kernel."""
    return int(bits & -bits).bit_length() - 1


def count_bits(bits: int) -> int:
    """How many bits are set. One instruction in a kernel."""
    return int(bits).bit_count()


def stop_compiling_on_demand() -> None:
    """From now on, a kernel that is not ready is interpreted: no caller waits for the compiler."""
    global _compile_on_demand
    _compile_on_demand = False


class Kernel(Generic[P, R]):
    """A loop over arrays. `kernel.sized(work)(...)` runs it in whichever way is sooner done."""

    eager = threading.local()  # A thread that sets `eager.on` compiles every kernel that it runs.
    _all_work = 0.0

    def __init__(self, function: Callable[P, R]) -> None:
        self.interpreted = function
        self.__doc__ = function.__doc__
        self._ready: Callable[P, R] | None = None
        self._work = 0.0

    @property
    def ready(self) -> bool:
        return self._ready is not None

    def sized(self, work: float) -> Callable[P, R]:
        if self._ready is not None:
            return self._ready
        if getattr(Kernel.eager, "on", False):
            return self._compile_and_call
        # Many small calls add up, so a sweep of small jobs ends up compiled too.
        self._work += work
        Kernel._all_work += work
        # Most of the cost of loading a cached kernel is that of starting Numba, which all of them share.
        worth_it = self._work >= WORTH_COMPILING or (Kernel._all_work >= WORTH_LOADING and self._cached)
        return self._compile_and_call if worth_it and _compile_on_demand else self.interpreted

    @cached_property
    def _name(self) -> str:
        """Numba notices edits to a kernel's own file alone, so its name in the cache covers its helpers'."""
        modules = {__name__} | {function.__module__ for function in _reach(self.interpreted)}
        sources = b"".join(Path(str(sys.modules[name].__file__)).read_bytes() for name in sorted(modules))
        return f"{self.interpreted.__name__}_{hashlib.sha256(sources).hexdigest()[:12]}"

    @cached_property
    def _cached(self) -> bool:
        folder = Path(self.interpreted.__code__.co_filename).with_name("__pycache__")
        if os.environ.get("NUMBA_CACHE_DIR"):
            folder = Path(os.environ["NUMBA_CACHE_DIR"])
        elif not os.access(folder, os.W_OK):
            folder = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME", "~/.cache")), "numba")
        return any(folder.rglob(f"*.{self._name}-*.nbi"))

    def _compile_and_call(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with _lock:
            compiled = self._ready or self._dispatcher()
            result = compiled(*args, **kwargs)
            self._ready = compiled
        return result

    def _dispatcher(self) -> Callable[P, R]:
        import numba
        from numba.extending import register_jitable

        if not _registered:
            _teach_bit_instructions()
            _registered.add(lowest_bit)
        for function in (set(_reach(self.interpreted)) & _helpers) - _registered:
            # Without reference counts, passing a tuple of arrays to a helper costs nothing.
            register_jitable(_nrt=False, error_model="numpy", forceinline=True)(function)
            _registered.add(function)
        source = self.interpreted
        renamed = FunctionType(source.__code__, source.__globals__, source.__name__)
        renamed.__qualname__ = self._name
        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy")(renamed)
        except RuntimeError:  # There is no folder that the cache can be written to.
            return numba.njit(nogil=True, error_model="numpy")(renamed)


def _reach(function: Any) -> Iterator[Any]:
    """The function, and the helpers and tuple types that it names, directly or not."""
    yield function
    for name in function.__code__.co_names:
        named = function.__globals__.get(name)
        if isinstance(named, FunctionType) and named in _helpers:
            yield from _reach(named)
        elif isinstance(named, type) and issubclass(named, tuple):
            yield named


def _teach_bit_instructions() -> None:
    from numba.cpython.unsafe.numbers import trailing_zeros
    from numba.extending import intrinsic, overload

    @intrinsic
    def population(_context: Any, bits: Any) -> Any:
        return bits(bits), lambda _context, builder, _signature, args: builder.ctpop(args[0])

    def teach(function: Callable[[int], int], instruction: Any) -> None:
        overload(function, strict=False)(lambda bits: lambda bits: instruction(bits))

    teach(lowest_bit, trailing_zeros)
    teach(count_bits, population)
