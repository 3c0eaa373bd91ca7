"""What the exact solvers share: flows as demands on pairs of links, and a sparse program for HiGHS."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.workload import Workload
from ..support.arrays import Floats, Ints
from ..support.errors import RunError


@dataclass(frozen=True)
class Demands:
    """A coflow's flows between the same two ports can share one set of variables: that is a demand."""

    coflow: Ints
    links: Ints  # [2, demands]: ingress, egress
    seconds: Floats  # [2, demands]: how long it keeps each of those links busy
    of_flow: Ints  # -1 for a flow of size 0

    @classmethod
    def of(cls, workload: Workload) -> Demands:
        ports = workload.fabric.ports
        sends = workload.size > 0
        keys = (workload.owner * ports + workload.src) * ports + workload.dst
        keys, group = np.unique(keys[sends], return_inverse=True)
        links = np.stack((keys // ports % ports, ports + keys % ports))
        of_flow = np.full(len(sends), -1, dtype=np.int64)
        of_flow[sends] = group
        seconds = np.bincount(group, workload.size[sends]) / workload.fabric.capacity[links]
        return cls(keys // ports**2, links, seconds, of_flow)

    def __len__(self) -> int:
        return len(self.coflow)


def spans(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, k) with first[i] <= k < stop[i], as two arrays."""
    counts = stop - first
    item = np.repeat(np.arange(len(first)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts - first)[item]


def grouped(major: Ints, minor: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs (major, minor) as two arrays, and for each given pair which of them it is."""
    major, minor = np.broadcast_arrays(major, minor)
    width = int(minor.max(initial=0)) + 1
    keys, group = np.unique((major * width + minor).ravel(), return_inverse=True)
    return keys // width, keys % width, group.reshape(major.shape)


@dataclass(frozen=True)
class Solution:
    status: Literal["optimal", "time limit", "infeasible"]
    values: Floats | None  # the best found
    bound: float  # for an integer program, no solution costs less
    prices: Floats | None = None  # for an LP, by inequality: what a unit more of its limit would save


class Program:
    """Minimise a linear cost, built from whole arrays of variables and constraints at a time."""

    def __init__(self) -> None:
        self._variables: list[list[NDArray[Any]]] = []
        self._constraints: list[list[NDArray[Any]]] = []
        self._terms: list[list[NDArray[Any]]] = []

    def variables(
        self,
        count: int,
        *,
        low: ArrayLike = 0.0,
        high: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        integer: bool = False,
    ) -> Ints:
        return self._append(self._variables, count, (low, high, cost, integer))

    def constraints(self, count: int, *, limit: ArrayLike = 0.0, equal: bool = False) -> Ints:
        """Rows whose terms sum to at most, or exactly, `limit`."""
        return self._append(self._constraints, count, (limit, equal))

    def add(self, rows: ArrayLike, variables: ArrayLike, coefficients: ArrayLike) -> None:
        self._terms.append([part.ravel() for part in np.broadcast_arrays(rows, variables, coefficients)])

    def set_cost(self, variables: Ints, cost: Floats) -> None:
        self._variables = [list(map(np.concatenate, zip(*self._variables, strict=True)))]
        self._variables[0][2] = self._variables[0][2].astype(np.float64)
        self._variables[0][2][variables] = cost

    @staticmethod
    def _append(blocks: list[list[NDArray[Any]]], count: int, columns: tuple[ArrayLike, ...]) -> Ints:
        start = sum(len(block[0]) for block in blocks)
        blocks.append([np.broadcast_to(column, count) for column in columns])
        return np.arange(start, start + count, dtype=np.int64)

    def solve(self, time_limit: float) -> Solution:
        from scipy.optimize import Bounds, LinearConstraint, linprog, milp
        from scipy.sparse import csr_matrix

        if time_limit <= 0:
            return Solution("time limit", None, 0.0)
        low, high, cost, integer = map(np.concatenate, zip(*self._variables, strict=True))
        limit, equal = map(np.concatenate, zip(*self._constraints, strict=True))
        rows, columns, coefficients = map(np.concatenate, zip(*self._terms, strict=True))
        matrix = csr_matrix((coefficients.astype(float), (rows, columns)), shape=(len(limit), len(cost)))
        if integer.any():
            result = _in_background(
                milp,
                cost,
                integrality=integer,
                bounds=Bounds(low, high),
                constraints=LinearConstraint(matrix, np.where(equal, limit, -np.inf), limit),
                options={"time_limit": time_limit, "mip_rel_gap": 1e-6},
            )
        else:
            result = _in_background(
                linprog,
                cost,
                *(matrix[~equal], limit[~equal], matrix[equal], limit[equal]),
                bounds=np.column_stack((low, high)),
                method="highs-ipm",
                options={
                    # If presolve uses up the limit, the interior-point method then runs without one.
                    "time_limit": max(time_limit, 0.5 + 4e-6 * matrix.nnz),
                    "primal_feasibility_tolerance": 1e-9,
                    "dual_feasibility_tolerance": 1e-9,
                },
            )
        if result.status > 2:
            raise RunError(f"HiGHS failed: {result.message}")
        status: Any = ("optimal", "time limit", "infeasible")[result.status]
        values = result.x if status == "optimal" or integer.any() else None
        prices = None
        if status == "optimal" and not integer.any():
            prices = np.zeros(len(limit))
            prices[~equal] = -result.ineqlin.marginals
        return Solution(status, values, result.get("mip_dual_bound") or 0.0, prices)


def _in_background(solver: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Python sees Ctrl-C only between calls, so the caller waits while another thread is inside HiGHS."""
    outcome: Future[Any] = Future()

    def solve() -> None:
        try:
            outcome.set_result(solver(*arguments, **options))
        except BaseException as error:
            outcome.set_exception(error)

    with _SILENCE.during():
        threading.Thread(target=solve, name="highs", daemon=True).start()
        return outcome.result()


class _Silence:
    """HiGHS prints stray debugging lines from C, whatever its options say. They would corrupt `--json`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solvers = 0
        self._stdout = -1

    @contextmanager
    def during(self) -> Iterator[None]:
        with self._lock:
            if not self._solvers:
                with open(os.devnull, "wb") as nowhere:
                    self._stdout = os.dup(1)
                    os.dup2(nowhere.fileno(), 1)
            self._solvers += 1
        try:
            yield
        finally:
            with self._lock:
                self._solvers -= 1
                if not self._solvers:
                    if os.name == "posix":
                        ctypes.CDLL(None).fflush(None)
                    os.dup2(self._stdout, 1)
                    os.close(self._stdout)


_SILENCE = _Silence()
