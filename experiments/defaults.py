"""The schedulers that are compared where the user names none."""

from __future__ import annotations

from collections.abc import Sequence

from .wording import FOR_JOBS

LEARNER = "cofair-learn"


def default_schedulers(
    usual: Sequence[str], *, jobs: bool, wrong_sizes: bool, unknown_sizes: bool, doubts: bool
) -> list[str]:
    """`usual`, led by those that are made for such a workload. Where sizes are unknown, only some can run.

    `doubts` says that the option `doubt` is given and above 0, without which cofair-jobs needs sizes.
    """
    if unknown_sizes:
        return [*[FOR_JOBS] * (jobs and doubts), LEARNER, "aalo-jobs" if jobs else "aalo", "fair"]
    return [*[FOR_JOBS] * jobs, *[LEARNER] * wrong_sizes, *usual]
