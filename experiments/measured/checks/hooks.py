"""Did the hooks of real jobs register what the jobs sent, and are their runs alone a fit measure?"""

from __future__ import annotations

from .evidence import Evidence, HookedJob, Reading
from .schedule import missed_rules

_LIMITS = "see what the hook leaves out in docs/measure/jobs.md"


def throughout(run: Evidence) -> Reading:
    faults = [f"job {job.name!r}: {job.fault}" for job in run.hooked or () if job.fault]
    return Reading(
        len(faults), "; ".join(faults), "run that job with `cofair run`, and mend what it warns of"
    )


def _followed(run: Evidence) -> list[tuple[HookedJob, int, int]]:
    """Each job, with its bytes that a rule took and all its bytes on the wire."""
    run.require_packets()
    return [(job, job.scheduled or 0, job.on_wire or 0) for job in run.hooked or ()]


def own_rules(run: Evidence) -> Reading:
    """Against the wire, since a hook cannot report what it never saw."""

    def reading(job: HookedJob, scheduled: int, on_wire: int) -> Reading:
        total = max(on_wire, job.sent)
        share = 100 * (total - scheduled) / max(total, 1)
        cause = f"{share:.0f}% of the bytes of job {job.name!r} crossed the switch under no coflow's rule"
        if total - job.sent > job.sent - scheduled:
            return Reading(share, f"{cause}: its hook did not see them", _LIMITS, "input")
        return missed_rules(run, share, cause)

    return max((reading(*job) for job in _followed(run)), key=lambda one: one.value)


def true_sizes(run: Evidence) -> Reading:
    share, name = max(
        (100 * abs(job.registered - scheduled) / max(job.registered, scheduled, 1), job.name)
        for job, scheduled, _ in _followed(run)
    )
    cause = f"what job {name!r} registered is {share:.0f}% off what its rules carried"
    return Reading(share, f"{cause}, so it was ordered on wrong sizes", _LIMITS)


def runs_alone(run: Evidence) -> Reading:
    """Their times are in every slowdown."""
    assert run.alone
    cause = "; ".join(f"when job {name!r} ran alone, {check.cause}" for name, check in run.alone.failed)
    remedy = "; ".join(dict.fromkeys(check.remedy or "" for _, check in run.alone.failed))
    return Reading(len(run.alone.failed), cause, remedy)


def likes(run: Evidence) -> Reading:
    assert run.alone
    count = run.alone.coflows_without_a_like
    cause = f"{count} coflows have no like in their job's run alone, and are left out of the figures"
    return Reading(count, cause, "make each job send the same in every run")
