"""Did the controller work, under the policy that the result names?"""

from __future__ import annotations

import numpy as np

from .evidence import HANDS_OFF, QUIETER, Evidence, Missing, Reading


def _counted(run: Evidence, metric: str) -> float:
    if metric not in run.controller.counted:
        remedy = "start the testbed with the same version of cofair as this command"
        raise Missing(f"the controller does not report {metric}", remedy, "other")
    return run.controller.counted[metric]


def errors(run: Evidence) -> Reading:
    cause = next(iter(run.controller.problems), "the switch refused a rule, or the scheduler failed")
    remedy = "read the controller's log: `log` at the prompt of `cofair testbed` shows it"
    count = _counted(run, "openflow_errors_total") + _counted(run, "internal_errors_total")
    return Reading(count, cause, remedy)


def altered_rules(run: Evidence) -> Reading:
    cause = "somebody deleted or changed the controller's rules during the run"
    return Reading(_counted(run, "table_repairs_total"), cause, HANDS_OFF)


def one_policy(run: Evidence) -> Reading:
    cause = "the policy changed during the run, so these are not one scheduler's figures"
    return Reading(_counted(run, "policy_changes_total"), cause, "change the policy between runs")


def rule_latency(run: Evidence) -> Reading:
    """The mean time from an event to confirmed rules."""
    seconds = _counted(run, "rule_latency_seconds_sum") / max(_counted(run, "rule_latency_seconds_count"), 1)
    cause = f"new rules took {1000 * seconds:.0f} ms on average"
    return Reading(100 * seconds / float(np.median(run.cct)), cause, f"{QUIETER}; {run.advice.longer}")
