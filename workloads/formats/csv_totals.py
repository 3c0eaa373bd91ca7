"""Finds the rows of a CSV that are a spreadsheet's totals, and would be read as flows."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..reading.draft import Draft
from ..reading.text import Warn

_WORDS = (
    r"(?:grand |sub-? ?)?total(?:s|e|es|t)?|sum(?:me|a|ma)?|somme|som|totaal|overall|all|σ|∑"
    r"|gesamt(?:summe|ergebnis)?|zwischensumme|ergebnis|итого|всего|合计|总计|合計|합계"
)
_has_total = re.compile(rf"(?:^|\W)(?:{_WORDS})(?:\W|$)", re.IGNORECASE).search
_is_only_a_summary = re.compile(rf"(?:{_WORDS}|average|avg|mean|median|count)\W*", re.IGNORECASE).fullmatch
_ROUNDING = 0.005


class Suspect(NamedTuple):
    line: int
    id: str
    flow: int  # its place among all the flows


def is_suspect(id: str) -> bool:
    return bool(_has_total(id) or _is_only_a_summary(id))


def check_totals(draft: Draft, suspects: list[Suspect], warn: Warn) -> None:
    """Refuse a row that is named like a total and holds the sum of the file, or of the rows above it."""
    if not suspects:
        return
    owner = np.asarray(draft.owner)
    widths = np.bincount(owner)
    rows = np.bincount(owner[[suspect.flow for suspect in suspects]], minlength=len(widths))
    # A coflow with flows on consecutive rows is a job that happens to have such a name.
    suspects = [one for one in suspects if rows[owner[one.flow]] == widths[owner[one.flow]]]
    is_flow = np.ones(len(owner), dtype=bool)
    is_flow[[suspect.flow for suspect in suspects]] = False
    sizes = np.concatenate(([0], np.cumsum(np.asarray(draft.size) * is_flow)))
    counts = np.concatenate(([0], np.cumsum(is_flow)))
    previous = 0
    for line, id, flow in suspects:
        for first, last in ((previous, flow), (0, flow), (0, len(owner))):
            is_sum = math.isclose(draft.size[flow], sizes[last] - sizes[first], rel_tol=_ROUNDING)
            if is_sum and counts[last] - counts[first] > 1:
                raise InputError(
                    f"line {line}: {quoted(id)} holds the sum of other rows, so it is a total and not a "
                    "flow; delete the row, or rename the coflow if it is one"
                )
        previous = flow
    if named := next((one for one in suspects if _is_only_a_summary(one.id)), None):
        warn(f"line {named.line}: {quoted(named.id)} is read as a coflow; delete the row if it is a summary")
