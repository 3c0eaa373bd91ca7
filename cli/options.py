"""The options that commands share. Each is checked before any work starts, and arrives parsed."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from ..experiments.saving import PLOT_FORMATS, plot_format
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


def parse_page_file(text: str) -> Path:
    if Path(text).suffix.lower() in (".json", ".csv", *(f".{format}" for format in PLOT_FORMATS)):
        raise InputError(
            f"the page is HTML, so {text!r} is no name for it (`report --export` writes the rest)"
        )
    return parse_output_file(text)


def parse_plot_file(text: str) -> Path:
    plot_format(Path(text))
    return parse_output_file(text)


def parse_formats(text: str) -> list[str]:
    formats = list(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    for name in formats:
        if name not in PLOT_FORMATS:
            raise InputError(f"{name!r} is not one of {', '.join(PLOT_FORMATS)}")
    return formats


OUTPUT_FILE = Parsed("FILE", parse_output_file)
PAGE_FILE = Parsed("FILE.html", parse_page_file)
PLOT_FILE = Parsed("FILE", parse_plot_file)
SCHEDULERS = Parsed("A,B", parse_schedulers)
POSITIVE = FiniteRange(min=0, min_open=True)

workload_argument = click.argument("path", metavar="WORKLOAD", type=click.Path(path_type=Path))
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
    "--api",
    type=Parsed("HOST:PORT", parse_address),
    default="127.0.0.1:8080",
    envvar="COFAIR_API",
    show_envvar=True,
    help="The controller's API.",
)
out_option = click.option("--out", type=OUTPUT_FILE, help="Save to this file.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and no table.")


def parse_size(text: str) -> float:
    from ..scheduler import units

    return units.parse_size(text)


def parse_setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise InputError(f"{text!r} is not NAME=VALUE")
    try:
        parsed = json.loads(value)
        json.dumps(parsed, allow_nan=False)  # it is saved in the result
    except (ValueError, RecursionError):
        return name, value
    return name, parsed


class Setting(NamedTuple):
    schedulers: tuple[str, ...]
    type: click.ParamType
    metavar: str
    help: str


SETTINGS = {
    "p0": Setting(("coflex", "optimal-static"), FiniteRange(0, 1), "SHARE", "the progress guarantee"),
    "slot": Setting(("optimal", "optimal-static"), POSITIVE, "SECONDS", "the slot length"),
    "time_limit": Setting(("optimal", "optimal-static"), POSITIVE, "SECONDS", "the solver's time limit"),
    "budget": Setting(("cofair-refined",), click.IntRange(0, 10**9), "N", "simulations for each order"),
    "threshold": Setting(("aalo",), Parsed("SIZE", parse_size), "SIZE", "the first queue's limit"),
    "interval": Setting(
        ("utopia", "varys", "drf", "hug", "coflex", "aalo", "fair"),
        POSITIVE,
        "SECONDS",
        "hold rates at least this long, which is faster and less exact",
    ),
}


def scheduler_settings(*names: str) -> Callable[[Any], Any]:
    """Flags for these of SETTINGS (all by default), and `--option`. `settings_for` collects them."""

    def decorate(function: Any) -> Any:
        function = click.option(
            "--option",
            type=Parsed("NAME=VALUE", parse_setting),
            multiple=True,
            help="A setting for your own scheduler; may be repeated.",
        )(function)
        for name in reversed(names or list(SETTINGS)):
            users, kind, metavar, meaning = SETTINGS[name]
            flag, text = f"--{name.replace('_', '-')}", f"For {', '.join(users)}: {meaning}."
            function = click.option(flag, type=kind, metavar=metavar, help=text)(function)
        return function

    return decorate


def settings_for(schedulers: Sequence[str], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The schedulers' `options`. A flag that none of them reads is refused: it would seem to have applied."""
    chosen = {name: flags[name] for name in SETTINGS if flags.get(name) is not None}
    for name in chosen:
        if not set(SETTINGS[name].schedulers) & set(schedulers):
            users = " or ".join(SETTINGS[name].schedulers)
            raise InputError(f"--{name.replace('_', '-')} applies only to the scheduler {users}")
    return {**dict(flags["option"]), **chosen}


def formats_option(default: str) -> Callable[[Any], Any]:
    return click.option(
        "--formats", type=Parsed("A,B", parse_formats), default=default, help="For plots: pdf, svg, png."
    )


def given(parameter: str) -> bool:
    """Whether the user set this parameter of the running command."""
    return click.get_current_context().get_parameter_source(parameter) != click.core.ParameterSource.DEFAULT


def refuse_overwriting(source: str | Path) -> None:
    """A slip such as `--out` naming the input, or another output, would destroy it."""
    context = click.get_current_context(silent=True)
    flags: dict[str, str] = {}
    for flag in ("out", "report", "plot"):
        output = context.params.get(flag) if context else None
        if not isinstance(output, Path):
            continue
        if os.path.isfile(output) and os.path.isfile(source) and os.path.samefile(output, source):
            raise InputError(f"--{flag} would overwrite the input {str(source)!r}: choose another name")
        if (first := flags.setdefault(os.path.realpath(output), flag)) != flag:
            raise InputError(f"--{first} and --{flag} name the same file")


def load_workload(path: str | Path, rate: float | None = None) -> Workload:
    from ..workloads import read_workload
    from .terminal import warn

    refuse_overwriting(path)
    workload = read_workload(path, warn=warn)
    return workload if rate is None else workload.with_rate(rate)
