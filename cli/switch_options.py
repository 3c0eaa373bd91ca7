"""The flags that describe the testbed's switch and hosts, for `compare` and `testbed` alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

NAMES = ("classes", "tcp", "buffer", "datapath")
_OPTIONS = (
    click.option(
        "--classes",
        type=click.IntRange(1, 55),
        default=55,
        help="Priority classes on a link; hardware often has 7.",
    ),
    click.option(
        "--tcp",
        metavar="ideal|reno|cubic|bbr|NAME",
        default="ideal",
        help="A fixed window with no loss, or a congestion control with the kernel's own settings.",
    ),
    click.option(
        "--buffer",
        metavar="PACKETS",
        type=int,
        help="The size of each queue, for a --tcp other than ideal.  [default: 100]",
    ),
    click.option(
        "--datapath",
        type=click.Choice(["userspace", "kernel"]),
        default="userspace",
        help="Where Open vSwitch forwards packets.",
    ),
)


def switch_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
