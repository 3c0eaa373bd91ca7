"""Deadlines for a workload that has none, drawn as multiples of each coflow's isolation time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..scheduler.model.workload import Workload
from ..scheduler.support.errors import InputError
from ..scheduler.support.units import quoted
from .draws import Draws
from .reading.limits import DEADLINE, Range
from .reading.text import number_text

_MULTIPLE = Range("multiple of the isolation time", 1, 1e6, may_be_zero=False)
_OWN_STREAM = 0x646561646C696E65  # so that a deadline is not tied to the draw that made a coflow's size


def parse_multiples(text: str) -> str:
    """`LOW:HIGH` or one number, checked and in its shortest spelling. `none` is for no deadlines."""
    if text.strip().lower() == "none":
        return "none"
    return ":".join(map(number_text, dict.fromkeys(_multiples(text))))


def _multiples(text: str) -> tuple[float, float]:
    first, colon, second = text.partition(":")
    try:
        low, high = (
            float(word.strip().lower().removesuffix("x")) for word in (first, second if colon else first)
        )
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not a multiple such as 2, a range such as 1:2, or none"
        ) from None
    if _MULTIPLE.check(low) > _MULTIPLE.check(high):
        raise InputError(f"the range {quoted(text)} must have the lower multiple first")
    return low, high


def with_deadlines(workload: Workload, multiples: str | float = "1:2", *, seed: int = 0) -> Workload:
    """The same coflows, each with a new deadline: its isolation time, times a uniform draw from `multiples`.

    `multiples` is `LOW:HIGH`, one number for all, or `none` to take the deadlines away. A seed gives the same
    deadlines in every release. Where there are jobs, each stage gets one, counted from its own release.
    """
    if parse_multiples(str(multiples)) == "none":
        return replace(workload, deadline=None)
    low, high = _multiples(str(multiples))
    draws = Draws(seed, stream=_OWN_STREAM)
    seconds = (alone * (low + (high - low) * draws.uniform()) for alone in workload.isolation.tolist())
    return replace(workload, deadline=np.array([DEADLINE.check(float(f"{one:.11g}")) for one in seconds]))
