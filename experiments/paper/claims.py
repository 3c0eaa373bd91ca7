"""Every number in the paper's numerical section, beside the same number from our batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..saving import write_csv, write_text
from ..statistics import Estimate
from ..wording import JAIN, allocation_used
from .cases import (
    GENERATORS,
    MR_HEAVY,
    MR_LIGHT,
    OVER_N,
    OVER_Q,
    PHIS,
    SCHEDULERS,
    SWEPT,
    WN_HEAVY,
    WN_LIGHT,
    Case,
)
from .findings import Findings

NAMES = {"cofair": "CoFair", "sincronia": "Sincronia", "utopia": "Utopia"}

# The paper's figures for CoFair, Sincronia and Utopia. Its words stand where it gives no number.
_Said = tuple[str | None, str | None, str | None]
_PLAIN: dict[Case, dict[str, _Said]] = {
    WN_LIGHT: {
        "cct_vs_sincronia": ("1.00", None, "1.17"),
        "jain": ("0.60", "0.59", "0.53"),
        "violation_share": ("rare", "more", "rare"),
    },
    WN_HEAVY: {
        "cct_vs_sincronia": ("1.00", None, "1.09"),
        "jain": ("0.61", "0.60", "0.58"),
        "violation_share": ("rare", "more", "rare"),
    },
    MR_LIGHT: {"jain": ("0.89", "0.88", "0.87"), "violation_share": ("as Utopia", "about 10%", "fewer")},
    MR_HEAVY: {"jain": ("0.84", "0.84", "0.80"), "violation_share": ("< 0.1%", None, None)},
}
_VOLUME: dict[Case, dict[str, _Said]] = {
    WN_LIGHT: {"violation_share": ("negligible", "10-20%", "10-20%")},
    WN_HEAVY: {"violation_share": ("negligible", "10-20%", "10-20%")},
    MR_LIGHT: {"violation_share": ("fewest", "about 10%", "about 10%")},
    MR_HEAVY: {"violation_share": ("negligible", "> 15%", "> 15%")},
}
_FIELDS = {"cct_vs_sincronia": "CCT", "jain": "Jain", "violation_share": "violations"}


class Claim(NamedTuple):
    experiment: str
    quantity: str
    paper: str
    ours: Callable[[Findings], str]


def _shown(value: Estimate, field: str) -> str:
    if value.mean == 0:
        return "none"  # an interval of no width would claim that there can never be one
    scale, unit, decimals = (
        (100, "%", 2 if value.mean < 0.01 else 1) if field == "violation_share" else (1, "", 2)
    )
    margin = "" if value.margin is None else f" ±{scale * value.margin:.{decimals}f}"
    return f"{scale * value.mean:.{decimals}f}{unit}{margin}"


def _mean(field: str, case: Case, phi: str, scheduler: str, paper: str, multiple: float = 1.0) -> Claim:
    return Claim(
        f"{case.title}, {phi}",
        f"{_FIELDS[field]}, {NAMES[scheduler]}" + f" at {multiple}x" * (multiple != 1),
        paper,
        lambda found: _shown(found.mean(field, case, phi, scheduler, multiple), field),
    )


def _bound_claims(phi: str) -> Iterator[Claim]:
    def worst_mean(found: Findings) -> str:
        worst = max(found.errors(case, phi).mean() for case in OVER_Q + OVER_N)
        return f"{worst:.1e}".replace("e-0", "e-") if worst > 1e-9 else "0"

    def outliers(found: Findings) -> str:
        return f"{max((found.errors(case, phi) > 0.01).sum() for case in OVER_Q + OVER_N)} of {found.batches}"

    experiment = f"E^p against E*, worst point, {phi}"
    yield Claim(experiment, "mean error", "< 3e-3" if phi == "plain" else "< 1e-4", worst_mean)
    yield Claim(experiment, "batches over 1%", "<= 1 of 100", outliers)


def claims() -> Iterator[Claim]:
    for phi in PHIS:
        yield from _bound_claims(phi)
    for phi, cases in (("plain", _PLAIN), ("volume", _VOLUME)):
        for case, fields in cases.items():
            for field, said in fields.items():
                for scheduler, paper in zip(SCHEDULERS, said, strict=True):
                    if paper:
                        yield _mean(field, case, phi, scheduler, paper)
            if (phi, case) == ("volume", WN_LIGHT):
                yield _mean("cct_vs_sincronia", case, phi, "cofair", "< 1.40")
                yield _mean("cct_vs_sincronia", case, phi, "cofair", "as Utopia", 1.1)
            if (phi, case) == ("volume", WN_HEAVY):
                yield _mean("cct_vs_sincronia", case, phi, "cofair", "< 1.40")
                yield _mean("cct_vs_sincronia", case, phi, "cofair", "near 1", 1.4)
    yield _mean("cct_vs_sincronia", SWEPT["WN q=0.2"][-1], "volume", "cofair", "1.40")


def table(findings: Sequence[Findings]) -> tuple[list[str], list[list[str]]]:
    header = ["experiment", "quantity", "paper", *(found.generator for found in findings)]
    return header, [[*claim[:3], *map(claim.ours, findings)] for claim in claims()]


def legend(findings: Sequence[Findings]) -> str:
    readings = "; ".join(f"{found.generator} ({GENERATORS[found.generator]})" for found in findings)
    return (
        f"Ours are simulated: means of {findings[0].batches} batches, ± their 95% "
        f"interval. CCT is the average CCT over Sincronia's. Generators: {readings}. "
        "At 1.1x the target is 1.1 times the minimum. E^p is the lower bound on the largest slowdown, and E* "
        f"its exact minimum. {JAIN} {allocation_used('greedy')}"
    )


def write(directory: Path, findings: Sequence[Findings]) -> None:
    header, rows = table(findings)
    write_csv(directory / "comparison.csv", header, rows)
    lines = [header, ["---"] * len(header)]
    for index, (experiment, *rest) in enumerate(rows):
        lines.append(["" if index and rows[index - 1][0] == experiment else experiment, *rest])
    markdown = "\n".join(f"| {' | '.join(cells)} |" for cells in lines).replace("*", r"\*")
    write_text(directory / "comparison.md", f"{markdown}\n\n{legend(findings)}\n")
