"""Times that were copied from a clock: Unix times in any unit, and deadlines that count from time 0."""

from __future__ import annotations

import math
from typing import Literal

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from .draft import Draft
from .limits import DEADLINE, RELEASE, Range
from .text import Warn, listed, number_text

_UNITS = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}

DeadlineKind = Literal["relative", "absolute", "unstated"]


def _per_second(time: float) -> float | None:
    """The unit in which this is a Unix time from 2001 to 2128, if there is one."""
    return next((unit for unit in _UNITS if 1e9 * unit <= time < 5e9 * unit), None)


class _OrUnixTime(Range):
    def check(self, value: float) -> float:
        return value if value > self.high and _per_second(value) else super().check(value)


# For times that `settle_clock` is yet to see.
WRITTEN_RELEASE, WRITTEN_DEADLINE = _OrUnixTime(*RELEASE), _OrUnixTime(*DEADLINE)


def settle_clock(
    draft: Draft, warn: Warn, *, has_unit: bool = False, deadlines: DeadlineKind = "unstated"
) -> None:
    """Make the releases seconds, and the deadlines seconds from them. `has_unit` is said of the releases."""
    first, last = min(draft.release, default=0.0), max(draft.release, default=0.0)
    unit = 1.0 if has_unit else _per_second(last) or 1.0
    if unit > 1 and _per_second(first) != unit:
        raise InputError(
            f"the release {number_text(last)} looks like a Unix time in {_UNITS[unit]}, and "
            f"{number_text(first)} does not: put all on one clock, and give them a unit"
        )
    if _per_second(last) and not first:
        early = (name for name, release in zip(draft.index, draft.release, strict=True) if not release)
        warn(f"the releases look like Unix times, but these are at 0, decades earlier: {listed(early)}")
    if unit > 1 and any(draft.compute):
        raise InputError(
            f"the releases look like Unix times in {_UNITS[unit]}, so the unit of `compute` is in doubt: "
            "name both units in a CSV's header, as in `release (ms)`, or write the releases in seconds"
        )
    if deadlines != "relative":
        _count_from_releases(draft, unit, deadlines == "absolute", warn)
    if unit > 1:
        warn(f"the releases are read as Unix times in {_UNITS[unit]}, and counted from the earliest")
        draft.release[:] = [(release - first) / unit for release in draft.release]
    RELEASE.check(max(draft.release, default=0.0))
    DEADLINE.check(max(filter(math.isfinite, draft.deadline), default=0.0))


def _count_from_releases(draft: Draft, unit: float, are_absolute: bool, warn: Warn) -> None:
    moved, kept = [], []
    for name, coflow in draft.index.items():
        release, deadline = draft.release[coflow], draft.deadline[coflow]
        if deadline == math.inf:
            continue
        own_unit = _per_second(release) and _per_second(deadline)
        if own_unit or are_absolute:
            if draft.after[coflow] or draft.compute[coflow]:
                raise InputError(
                    f"coflow {quoted(name)} has a time on the clock as its deadline, but is released only "
                    "when its job is ready for it: give the seconds from that release"
                )
            left = (deadline * (unit / (own_unit or unit)) - release) / unit
            if left < 0:
                raise InputError(
                    f"coflow {quoted(name)} has the deadline {number_text(deadline)}, which as a time on the "
                    f"clock is before its release, {number_text(release)}"
                )
            # Past these digits a difference is rounding error.
            draft.deadline[coflow] = round(left, 15 - math.floor(math.log10(max(release / unit + left, 1))))
            moved.append(name)
        elif unit > 1:
            raise InputError(
                f"the releases look like Unix times in {_UNITS[unit]}, so the unit of the deadline "
                f"{number_text(deadline)} is in doubt: give both a unit, as in `release (ms)` or `500ms`"
            )
        else:
            kept.append((release, deadline))
    if moved and not are_absolute:
        warn(
            f"deadlines that are Unix times are read as such, not as seconds from a release: {listed(moved)}"
        )
    if _look_absolute(kept):
        warn(
            "the deadlines look like times on a clock, but are read as seconds from each release. In CSV, "
            "name the column `absolute deadline` or `relative deadline` to say which they are"
        )


def _look_absolute(times: list[tuple[float, float]]) -> bool:
    """Whether every deadline is a Unix time, or comes soon after its release."""
    if times and all(_per_second(deadline) for _, deadline in times):
        return True
    gaps = [deadline - release for release, deadline in times]
    late = [release for release, _ in times if release]
    return len(late) > 1 and 0 < min(gaps) <= max(gaps) < max(late)
