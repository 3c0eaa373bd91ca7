"""Did the controller work, under the policy that the result names?"""

from __future__ import annotations

import numpy as np

from ...results import Check
from .evidence import HANDS_OFF, QUIETER, Evidence, at_most


def errors(run: Evidence) -> Check:
    cause = next(iter(run.controller.problems), "the switch refused a rule, or the scheduler failed")
    remedy = "read the controller's log: `log` at the prompt of `cofair testbed` shows it"
    return at_most("controller errors", run.controller.errors, 0, "errors", cause, remedy)


def altered_rules(run: Evidence) -> Check:
    cause = "somebody deleted or changed the controller's rules during the run"
    return at_most("altered rules", run.controller.repairs, 0, "repairs", cause, HANDS_OFF)


def one_policy(run: Evidence) -> Check:
    cause = "the policy changed during the run, so these are not one scheduler's figures"
    remedy = "change the policy between runs"
    return at_most("changes of policy", run.controller.policy_changes, 0, "changes", cause, remedy)


def rule_latency(run: Evidence) -> Check:
    seconds = run.controller.rule_seconds
    share = 100 * seconds / float(np.median(run.cct))
    cause = f"new rules took {1000 * seconds:.0f} ms on average"
    return at_most("rule latency over median CCT", share, 5, "%", cause, f"{QUIETER}; {run.advice.longer}")
