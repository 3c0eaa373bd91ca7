"""Trying a disturbed run again, in the open.

The choice sees only the kinds of the checks that failed, and never a figure or the model. The last attempt
is the run, whether it is better or worse than those before it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ...scheduler.support.errors import InputError, RunError
from ..results import Check, Run, SetAside

DEFAULT_ATTEMPTS = 2
_MAY_PASS = {"machine", "timing"}


def require_attempts(attempts: int) -> None:
    if not isinstance(attempts, int) or attempts < 1:
        raise InputError(f"a run has at least one attempt, and a whole number of them, not {attempts!r}")


def is_disturbed(checks: Iterable[Check]) -> bool:
    """Whether something failed, and nothing that would fail again."""
    kinds = {check.kind for check in checks if not check.ok}
    return bool(kinds) and kinds <= _MAY_PASS


def set_aside(checks: list[Check], **about: object) -> SetAside:
    failed = [check for check in checks if not check.ok]
    cause = "; ".join(dict.fromkeys(check.cause or check.name for check in failed))
    return SetAside.model_validate({"cause": cause, "evidence": failed, **about})


def attempted(measure: Callable[[str], Run], step: str, attempts: int) -> Run:
    """Call `measure` with the step to show, until a run is not disturbed or `attempts` are used up."""
    run = measure(step)
    for attempt in range(2, attempts + 1):
        if not is_disturbed(run.evidence):
            break
        try:
            again = measure(f"{step}, attempt {attempt} of {attempts}")
        except RunError as error:
            run.notes.append(f"Attempt {attempt} broke off, so this disturbed one stands: {error}")
            break
        again.set_aside = [*run.set_aside, set_aside(run.evidence, summary=run.summary)]
        run = again
    return run
