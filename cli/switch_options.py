"""The flags that describe the testbed's switch and hosts, for `compare` and `testbed` alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

from ..topologies.spec import CHOSEN, MAX_MTU, MIN_MTU

Command = TypeVar("Command", bound=Callable[..., Any])


def switch_options(usual_mtu: str) -> Callable[[Command], Command]:
    """`usual_mtu` says in words what the command takes without `--mtu`."""

    def add(command: Command) -> Command:
        for name, field in reversed(CHOSEN.items()):
            flag = dict(field.metadata)
            if "most" in flag:
                flag["type"] = click.IntRange(1, flag.pop("most"))
            if "choices" in flag:
                flag["type"] = click.Choice(flag.pop("choices"))
            command = click.option(f"--{name}", default=field.default, **flag)(command)
        words = f"The links' MTU.  [default: {usual_mtu}]"
        return click.option("--mtu", type=click.IntRange(MIN_MTU, MAX_MTU), help=words)(command)

    return add
