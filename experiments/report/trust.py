"""How far a result can be trusted, in words: its verdict, its doubts, and what was set aside or skipped."""

from __future__ import annotations

from typing import NamedTuple

from ..results import Check, Result, Run
from ..wording import count


def incomplete(result: Result) -> str | None:
    if result.complete:
        return None
    finished = count(len(result.runs), "run")
    return f"INCOMPLETE: this stopped early, and holds only the {finished} that had finished."


class Doubt(NamedTuple):
    """One check that failed, with the runs in which it did and its cause in the worst of them."""

    runs: list[str]
    cause: str
    remedy: str


def run_name(result: Result, run: Run) -> str:
    repeated = any(other.repeat != run.repeat for other in result.runs)
    return f"{run.scheduler} #{run.repeat + 1}" if repeated else run.scheduler


def _excess(check: Check) -> float:
    return 0.0 if check.value is None else abs(check.value - check.limit)


def doubts(result: Result) -> list[Doubt]:
    untrusted = [run for run in result.runs if not run.trusted]
    failures = [(run_name(result, run), check) for run in untrusted for check in run.evidence if not check.ok]
    found = []
    for name in dict.fromkeys(check.name for _, check in failures):
        same = [(run, check) for run, check in failures if check.name == name]
        worst = max((check for _, check in same), key=_excess)
        found_to_be = "not checked" if worst.value is None else f"{worst.value:.3g} {worst.unit}"
        cause = worst.cause or f"{name} was {found_to_be}, with a limit of {worst.limit:.3g}"
        doubt = Doubt([run for run, _ in same], cause, worst.remedy or "run it again")
        if doubt not in found:  # one stall can fail several checks
            found.append(doubt)
    unexplained = [run_name(result, run) for run in untrusted if all(check.ok for check in run.evidence)]
    if unexplained:
        found.append(Doubt(unexplained, "the result does not record why", "run it again"))
    return found


def verdict(result: Result) -> str | None:
    if not result.trusted:
        failed = sum(not run.trusted for run in result.runs)
        return f"UNTRUSTED: {failed} of {count(len(result.runs), 'run')}, marked (!). Do not publish these."
    if result.backend != "testbed" or not result.runs:
        return None
    if not all(run.evidence for run in result.runs):
        return "Not checked: this result holds no evidence for a verdict."
    if result.is_mix:
        return "Trusted: every run passed the checks that apply to real jobs. The result names the others."
    return "Trusted: every run passed the testbed's checks."


def set_aside(result: Result) -> list[str]:
    """How many attempts are in no figure, and then why, for each."""
    causes = [
        f"Set aside ({f'{attempt.alone} alone' if attempt.alone else run_name(result, run)}): {attempt.cause}"
        for run in result.runs
        for attempt in run.set_aside
    ]
    if not causes:
        return []
    verb = "was" if len(causes) == 1 else "were"
    counted = f"{count(len(causes), 'disturbed attempt')} {verb} set aside and tried again."
    return [f"{counted} The figures are of each run's last attempt.", *causes]


def skipped(result: Result) -> dict[str, list[str]]:
    """By reason, the checks that applied to none of the runs."""
    made = {check.name for run in result.runs for check in run.evidence}
    reasons = {one.name: one.why for run in result.runs for one in run.skipped if one.name not in made}
    return {why: [name for name in reasons if reasons[name] == why] for why in reasons.values()}
