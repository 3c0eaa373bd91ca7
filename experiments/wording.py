"""Numbers and users' text as they are shown, alike in the terminal, on the page and in plots."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

FOR_JOBS = "cofair-jobs"  # joins the default schedulers where there are jobs
SIMULATED = "SIMULATED in the fluid model"
REJECTED = (
    "A rejected coflow never ends: it is not in time, it is above any target, and its progress is 0. "
    "Where one was rejected there is no figure of CCT or slowdown (-), since one over the rest would flatter."
)
TIMES_MIN = "× min is the largest slowdown over the minimum possible."
JCT = (
    "JCT is a job's completion time, from its arrival to its last stage's end, and its slowdown is that over "
    "its isolation time."
)
TIMES_BOUND = (
    "× bound is the largest job slowdown over its lower bound, which no schedule beats and perhaps none "
    "reaches."
)
BELOW_BOUND = "The bound is the fluid model's, so a measured figure can fall a little below it."
OF_STAGES = "A stage is a coflow, and its CCT runs from its own release."
JAIN = "Jain is the fairness index of bytes / CCT, at best 1."
TRUE_SIZES = "Schedulers knew only the declared sizes. Every figure and bound here is of the true ones."
_ALLOCATIONS = {
    "greedy": (
        "The simulator used the greedy allocation: under an order, a coflow's flows are served one by one. "
        "On the testbed they share each link, as with the allocation fair."
    ),
    "fair": (
        "The simulator used the fair allocation: under an order, a coflow's flows share each link, as on the "
        "testbed. Its default is greedy."
    ),
}

# Spaces of other widths; and beside a character that is not ASCII, the signs that scripts are spelled with:
# joiners, word breaks, marks of direction that override nothing, Arabic number signs, and a flag's tags.
_SPELLING = r"[\u0600-\u0605\u061c\u06dd\u070f\u180e\u200b-\u200f\u2060]"
_LETTER = r"[^\x00-\xa0\u061c\u180e\u2000-\u200f\u2028-\u202f\u205f-\u206f\ufeff]"
_ORDINARY = re.compile(
    r"([\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]"
    rf"|(?<={_LETTER}){_SPELLING}{{1,2}}|{_SPELLING}{{1,2}}(?={_LETTER})"
    r"|(?<=\U0001f3f4)[\U000e0030-\U000e007a]{3,7}\U000e007f)"
)


def allocation_used(allocation: object) -> str:
    """For beneath a table of simulated figures."""
    return _ALLOCATIONS.get(str(allocation), "")


def inexact_sizes(*described: Mapping[str, Any]) -> str:
    """Such as `wrong sizes`, from the settings of one workload or more. It is empty if all are exact."""
    kinds = [kind for kind in ("wrong", "unknown") if any(one.get(f"{kind}_sizes") for one in described)]
    return f"{' and '.join(kinds)} sizes" if kinds else ""


def plain(text: object) -> str:
    """`text` with whatever could move a cursor, reorder a line or hide shown as an escape."""
    if (whole := str(text)).isprintable():
        return whole
    parts = _ORDINARY.split(whole)
    parts[::2] = ("".join(c if c.isprintable() else ascii(c)[1:-1] for c in part) for part in parts[::2])
    return "".join(parts)


def plain_spaces(text: str) -> str:
    """For a font that has only the ordinary space."""
    return re.sub(r"\s", " ", plain(text))


def number(value: float, *, like: float | None = None) -> str:
    """Three significant digits (four from 1,000), or as many decimals as `like` would be given."""
    if not math.isfinite(value):
        return str(value)
    size = abs(float(f"{value if like is None else like:.3g}"))
    if size == 0:
        return f"{value:.3g}"
    power = math.floor(math.log10(size))
    if -3 <= power < 5:
        return f"{value:.{max(0, 2 - power)}f}"
    return f"{value / 10.0**power:.2f}e{power}"


def percent(share: float) -> str:
    return f"{100 * share:.{1 if abs(share) < 0.9995 else 0}f}%"


def count(amount: float, noun: str) -> str:
    return f"{amount:,.10g} {noun}{'' if amount == 1 else 's'}"
