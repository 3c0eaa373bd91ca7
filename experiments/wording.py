"""Numbers and users' text as they are shown, alike in the terminal, on the page and in plots."""

from __future__ import annotations

import math

SIMULATED = "SIMULATED in the fluid model"
REJECTED = (
    "A rejected coflow never ends: it is not in time, it is above any target, and its progress is 0. "
    "Where one was rejected there is no figure of CCT or slowdown (-), since one over the rest would flatter."
)


def plain(text: object) -> str:
    """`text` with whatever could move a cursor, reorder a line or hide shown as an escape."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in str(text))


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
