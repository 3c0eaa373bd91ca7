"""The options that commands share. Each is checked before any work starts, and arrives parsed."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..experiments.defaults import LEARNER, default_schedulers
from ..experiments.saving import PLOT_FORMATS, check_formats, plot_format
from ..experiments.wording import FOR_JOBS
from ..scheduler.run.own import name_of, names_of
from ..scheduler.run.registry import BUILT_IN, built_in, check_options, get_scheduler, read_option
from ..scheduler.support.errors import InputError

if TYPE_CHECKING:
    from ..scheduler import Option, Target, Workload
    from ..workloads.files import Reading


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
    return name_of(text.strip())


def parse_schedulers(text: str) -> list[str]:
    names = names_of(name.strip() for name in text.split(",") if name.strip())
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
    from ..scheduler.support.units import parse_rate

    return parse_rate(text)


def parse_api(text: str) -> str:
    from ..controller.schema.text import format_address, parse_address

    return format_address(*parse_address(text))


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


OUTPUT_FILE = Parsed("FILE", parse_output_file)
PAGE_FILE = Parsed("FILE.html", parse_page_file)
PLOT_FILE = Parsed("FILE", parse_plot_file)
SCHEDULERS = Parsed("A,B", parse_schedulers)
POSITIVE = FiniteRange(min=0, min_open=True)

read_as_option = click.option(
    "--read-as",
    type=click.Choice(["hpcc", "ns3-rdma", "conweave", "swim"]),
    expose_value=False,
    callback=lambda context, _, format: context.meta.update(read_as=format),
    help="The format of WORKLOAD, where its content leaves that in doubt.",
)


def workload_argument(command: Any) -> Any:
    path = click.argument("path", metavar="WORKLOAD", type=click.Path(path_type=Path))
    return path(read_as_option(command))


schedulers_option = click.option(
    "--schedulers",
    type=SCHEDULERS,
    default="cofair,sincronia,fair",
    help="The schedulers to compare: those of `cofair schedulers`, or your own as FILE.py:NAME.",
)
scheduler_option = click.option(
    "--scheduler", type=Parsed("NAME", parse_scheduler), default="cofair", help="A name, or FILE.py:NAME."
)
phi_option = click.option(
    "--phi",
    type=click.Choice(["plain", "volume"]),
    default="plain",
    help="Slowdown is CCT / isolation time; 'volume' multiplies it by the coflow's bytes.",
)
slowdown_option = click.option(
    "--slowdown",
    type=Parsed("min|1.2x|7.5|peak|inf", parse_target),
    default="min",
    help="The target E: the minimum, a multiple of it, a number, the highest minimum so far, or none.",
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
    type=Parsed("HOST:PORT", parse_api),
    default="127.0.0.1:8080",
    envvar="COFAIR_API",
    show_envvar=True,
    help="The controller's API.",
)
out_option = click.option("--out", type=OUTPUT_FILE, help="Save to this file.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and no table.")
titles_option = click.option(
    "--titles/--no-titles", default=True, help="Without its title, a plot still says measured or simulated."
)


def parse_setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise InputError(f"{text!r} is not NAME=VALUE")
    return name, value


def _built_in_options() -> dict[str, tuple[Option, list[str]]]:
    """By name, each option of a built-in scheduler, and the schedulers that take it."""
    found: dict[str, tuple[Option, list[str]]] = {}
    for scheduler in BUILT_IN:
        for name, option in built_in(scheduler).known_options.items():
            found.setdefault(name, (option, []))[1].append(scheduler)
    return found


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def scheduler_settings(*names: str) -> Callable[[Any], Any]:
    """`--option`, and a flag for each of these built-in options (all by default). See `settings_for`."""

    def decorate(function: Any) -> Any:
        function = click.option(
            "--option",
            type=Parsed("NAME=VALUE", parse_setting),
            multiple=True,
            help="An option of any scheduler, a plug-in too; may be repeated.",
        )(function)
        declared = _built_in_options()
        for name in reversed(names or list(declared)):
            option, users = declared[name]
            kind, text = Parsed(option.type.upper(), option.parse), f"For {', '.join(users)}: {option.help}."
            function = click.option(_flag(name), type=kind, help=text)(function)
        return function

    return decorate


def settings_for(
    schedulers: Sequence[str], flags: Mapping[str, Any], *, on_packets: bool = False
) -> dict[str, Any]:
    """The schedulers' `options`, checked, from the flags that `scheduler_settings` gave a command.

    One that none of them reads is refused: it would seem to have applied.
    """
    known = {name for scheduler in schedulers for name in get_scheduler(scheduler).known_options}
    chosen = {name: read_option(schedulers, name, text) for name, text in flags["option"]}
    for name, (_, users) in _built_in_options().items():
        if flags.get(name) is not None:
            if name not in known:
                raise InputError(f"{_flag(name)} applies only to the scheduler {' or '.join(users)}")
            chosen[name] = flags[name]
    return check_options(schedulers, chosen, on_packets=on_packets)


def formats_option(default: str) -> Callable[[Any], Any]:
    return click.option(
        "--formats", type=Parsed("A,B", check_formats), default=default, help="For plots: pdf, svg, png."
    )


def given(parameter: str) -> bool:
    """Whether the user set this parameter of the running command."""
    return click.get_current_context().get_parameter_source(parameter) != click.core.ParameterSource.DEFAULT


def schedulers_for(workload: Workload, schedulers: list[str]) -> list[str]:
    """Those of `--schedulers`. Its default follows the workload's jobs and declared sizes."""
    from ..workloads.declared import count_declared
    from .terminal import warn

    if given("schedulers"):
        return schedulers
    wrong, unknown = map(bool, count_declared(workload))
    doubts = unknown and _has_doubt()
    if unknown and workload.jobs and not doubts:
        usual = get_scheduler(LEARNER).doubt(None)
        warn(f"{FOR_JOBS} is left out, since by default it needs sizes: add --option doubt={usual:g}")
    return default_schedulers(
        schedulers, jobs=bool(workload.jobs), wrong_sizes=wrong, unknown_sizes=unknown, doubts=doubts
    )


def _has_doubt() -> bool:
    """Whether the running command was given a `doubt` above 0, by its flag or by `--option`."""
    flags = click.get_current_context().params
    written = {name: read_option([LEARNER], name, text) for name, text in flags.get("option", ())}
    return bool(flags.get("doubt") or get_scheduler(LEARNER).given_options(written).get("doubt"))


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


def load_reading(
    path: str | Path, rate: float | None = None, *, seed: int = 0, stages: bool = False
) -> Reading:
    from ..workloads.files import read_at_rate
    from .terminal import warn

    refuse_overwriting(path)
    context = click.get_current_context(silent=True)
    read_as = context.meta.get("read_as") if context else None
    return read_at_rate(path, rate, warn=warn, read_as=read_as, seed=seed, stages=stages)


def load_workload(path: str | Path, rate: float | None = None) -> Workload:
    return load_reading(path, rate).workload
