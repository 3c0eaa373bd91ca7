"""The options that commands share. Each is checked before any work starts, and arrives parsed."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..scheduler.errors import InputError

if TYPE_CHECKING:
    from ..scheduler import Target, Workload


class Parsed(click.ParamType):
    """A value read by one of our own parsers, whose InputError is shown with the flag's name."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self.parse = parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self.parse(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


class FiniteRange(click.FloatRange):
    """Click's own range lets NaN and infinity through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number", param, ctx)
        return number


def parse_scheduler(text: str) -> str:
    from ..scheduler import get_scheduler

    return get_scheduler(text.strip()).name


def parse_schedulers(text: str) -> list[str]:
    names = [parse_scheduler(name) for name in text.split(",") if name.strip()]
    if not names:
        raise InputError("name at least one scheduler, as in cofair,sincronia")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name} is named twice")
    return names


def parse_target(text: str) -> Target:
    from ..scheduler import Target

    return Target.parse(text)


def parse_link_rate(text: str) -> float:
    from ..scheduler.units import parse_rate

    return parse_rate(text)


def parse_address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not host or not host.isprintable() or any(sign in host for sign in "/@?# "):
        raise InputError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:8080")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f"the port in {text!r} must be a number up to 65535")
    return text


def parse_output_file(text: str) -> Path:
    """Refuse now what would otherwise fail only after a long run."""
    path = Path(text)
    if text == "-":
        raise InputError("give a file name: without this option the output goes to standard output")
    try:
        if not text or text.endswith(os.sep) or path.is_dir():
            raise InputError(f"{text!r} is a directory: give a file name")
        if not path.parent.is_dir():
            raise InputError(f"the directory {str(path.parent)!r} does not exist")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"no permission to write {text!r}")
    except OSError as error:
        raise InputError(f"cannot write {text!r}: {error.strerror}") from None
    return path


OUTPUT_FILE = Parsed("FILE", parse_output_file)
SCHEDULERS = Parsed("A,B", parse_schedulers)
POSITIVE = FiniteRange(min=0, min_open=True)

schedulers_option = click.option(
    "--schedulers", type=SCHEDULERS, default="cofair,sincronia,fair", help="The schedulers to compare."
)
scheduler_option = click.option(
    "--scheduler", type=Parsed("NAME", parse_scheduler), default="cofair", help="The scheduler."
)
phi_option = click.option(
    "--phi",
    type=click.Choice(["plain", "volume"]),
    default="plain",
    help="Slowdown is CCT / isolation time; 'volume' multiplies it by the coflow's bytes.",
)
slowdown_option = click.option(
    "--slowdown",
    type=Parsed("min|1.2x|7.5|inf", parse_target),
    default="min",
    help="The target E: the minimum, a multiple of it, a number, or none.",
)
rate_option = click.option(
    "--rate", type=Parsed("RATE", parse_link_rate), help="Every link's rate, with a unit: 20Mbit, 125MB/s."
)
allocation_option = click.option(
    "--allocation",
    type=click.Choice(["greedy", "fair"]),
    default="greedy",
    help="How an order becomes rates: flow by flow as in the paper, or max-min inside each coflow.",
)
api_option = click.option(
    "--api", type=Parsed("HOST:PORT", parse_address), default="127.0.0.1:8080", help="The controller's API."
)
out_option = click.option("--out", type=OUTPUT_FILE, help="Save to this file.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and no table.")


def refuse_overwriting(source: str | Path) -> None:
    """A slip such as `--out` naming the input would destroy it."""
    context = click.get_current_context(silent=True)
    for flag in ("out", "report", "plot"):
        output = context.params.get(flag) if context else None
        both_exist = isinstance(output, Path) and os.path.isfile(output) and os.path.isfile(source)
        if both_exist and os.path.samefile(str(output), source):
            raise InputError(f"--{flag} would overwrite the input {str(source)!r}: choose another name")


def load_workload(path: str | Path, rate: float | None = None) -> Workload:
    from ..workloads import read_workload
    from .output import warn

    refuse_overwriting(path)
    workload = read_workload(path, warn=warn)
    return workload if rate is None else workload.with_rate(rate)
