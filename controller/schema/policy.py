"""How a change of policy is merged with the policy in force, and checked."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...scheduler import Target, check_options, get_scheduler
from ...scheduler.support.errors import InputError
from .errors import ApiError, invalid
from .fabric_file import Layout
from .replies import Policy

DEFAULT_POLICY = Policy("cofair", "plain", "min")


def flagged_policy(old: Policy, flags: Mapping[str, Any], layout: Layout) -> Policy:
    """As `changed_policy`, for the command line, where every option's value is text."""
    try:
        if "options" not in flags:
            return changed_policy(old, flags, layout)
        policy = changed_policy(old, {**flags, "options": {}}, layout)
        typed = get_scheduler(policy.scheduler).known_options
        options = {
            name: text if name in typed and text != "null" else _untyped(text)
            for name, text in flags["options"].items()
        }
        return changed_policy(policy, {"options": options}, layout)
    except ApiError as error:
        raise InputError(f"--{error}".replace("--options:", "--option:", 1)) from None


def _untyped(text: str) -> Any:
    """The value of an option that its scheduler does not declare: JSON, or else the text itself."""
    try:
        return json.loads(text, parse_constant=str)
    except (ValueError, RecursionError):
        return text


def changed_policy(old: Policy, change: Mapping[str, Any], layout: Layout) -> Policy:
    """`old` with the fields in `change`. Options belong to their scheduler, so they go when it does."""
    if change.get("scheduler", old.scheduler) != old.scheduler:
        old = replace(old, options={})
    policy = replace(old, **change)
    try:
        scheduler = get_scheduler(policy.scheduler)
    except InputError as error:
        raise invalid("scheduler", str(error)) from None
    if scheduler.kind == "exact":
        raise invalid(
            "scheduler", f"{policy.scheduler!r} is an offline solver: it runs only in the simulator"
        )
    if scheduler.kind == "rates" and not layout.pacing:
        raise invalid("scheduler", f"{policy.scheduler!r} sets rates, and this fabric has no pacing")
    try:
        options = check_options([scheduler], policy.options, on_packets=True)
    except InputError as error:
        raise invalid("options", str(error)) from None
    try:
        return replace(policy, slowdown=str(Target.parse(policy.slowdown)), options=options)
    except InputError as error:
        raise invalid("slowdown", str(error)) from None
