"""Every scheduler by name: the built-in ones, and those that other packages add through an entry point."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..model.interface import Scheduler
from ..model.options import INTERVAL, Options
from ..support.errors import InputError
from ..support.units import quoted

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "cofair.schedulers"

# Each built-in scheduler, and its folder in policies/.
# A plug-in cannot take over these names: a result that says "cofair" must mean the paper's algorithm.
_RESERVED = {
    **dict.fromkeys(("cofair", "cofair-refined", "sincronia", "edd", "sebf", "fifo", "fair"), "orders"),
    **dict.fromkeys(("varys", "utopia", "drf", "hug", "coflex", "aalo"), "rates"),
    **dict.fromkeys(("optimal", "optimal-static"), "solved"),
}
# Releases have let plug-ins have these names, so an installed one keeps its own.
BUILT_IN = {
    **_RESERVED,
    "elite": "orders",
    "lp": "solved",
    **dict.fromkeys(("scf", "ncf", "lcf"), "orders"),
    "pfabric": "rates",
    **dict.fromkeys(("dcoflow", "cs-mha"), "deadlines"),
    **dict.fromkeys(("cofair-strict", "maxmin"), "solved"),
    **dict.fromkeys(("cofair-jobs", "sincronia-jobs", "cofair-learn"), "orders"),
    **dict.fromkeys(("aalo-jobs", "philae"), "rates"),
}


_added: dict[str, Scheduler] = {}


class CarriedName(str):
    """The name of a scheduler that is not installed, which it carries. It goes wherever a name does."""

    scheduler: Scheduler


def add_scheduler(scheduler: Scheduler) -> None:
    """Let the bare name stand for it from now on. This is for a server, whose requests hold only names."""
    _added[scheduler.name] = scheduler


@cache
def _plugins() -> dict[str, EntryPoint]:
    from importlib.metadata import entry_points

    return {
        point.name: point for point in entry_points(group=ENTRY_POINT_GROUP) if point.name not in _RESERVED
    }


@cache
def built_in(name: str) -> Scheduler:
    """The `SCHEDULER` of the file of that name in policies/, which is imported when it is first asked for."""
    return import_module(f"..policies.{BUILT_IN[name]}.{name.replace('-', '_')}", __package__).SCHEDULER


def is_built_in(name: str) -> bool:
    return name in _RESERVED or (name in BUILT_IN and name not in _plugins())


def scheduler_names() -> list[str]:
    """The names that `get_scheduler` takes: the built-in schedulers, then the installed plug-ins."""
    return [*BUILT_IN, *sorted(_plugins().keys() - BUILT_IN)]


def get_scheduler(name: str | Scheduler) -> Scheduler:
    """The scheduler of that name. A `Scheduler` is returned as it is, so one can be tried unregistered."""
    if isinstance(name, Scheduler):
        return name
    if isinstance(name, CarriedName):
        return name.scheduler
    if is_built_in(name):
        return built_in(name)
    if name in _added:
        return _added[name]
    if name not in _plugins():
        raise InputError(
            f"there is no scheduler {name[:80]!r}: choose from {', '.join([*scheduler_names(), *_added])}. "
            "One of your own is loaded as FILE.py:NAME, on the command line"
        )
    point = _plugins()[name]
    try:
        scheduler = point.load()
    except Exception as error:
        raise InputError(f"the scheduler {name!r} cannot be loaded from {point.value}: {error!r}") from error
    if not isinstance(scheduler, Scheduler):
        raise InputError(f"the scheduler {name!r} must be a cofair.scheduler.Scheduler: {point.value} is not")
    return replace(scheduler, name=name)


def check_options(
    schedulers: Iterable[str | Scheduler],
    options: Options | None,
    *,
    shared: bool = False,
    on_packets: bool = False,
) -> dict[str, Any]:
    """Type and check the options for a run of these schedulers. `InputError` names one that is wrong.

    Text such as `"False"`, `"1s"` or `"10MiB"` is read by the option's type. The result can be saved as JSON,
    and checking it again changes nothing. A scheduler that declares no options takes any, as they are.

    An option that none of the schedulers takes is refused, since it would seem to have applied. If the
    options are `shared` with other schedulers, it is left out instead. With `on_packets` the run is on the
    testbed, so the simulator's own option is refused.
    """
    policies = [get_scheduler(one) for one in ([schedulers] if isinstance(schedulers, str) else schedulers)]
    checked = {}
    for name, value in (options or {}).items():
        readings = [one.known_options[name] for one in policies if name in one.known_options]
        if not readings and all(one.options is not None for one in policies):
            if shared:
                continue
            raise _unknown(name, policies)
        if not readings:
            checked[name] = _as_json(name, value)
        elif value is not None:
            if on_packets and INTERVAL in readings:
                raise InputError(f"the option {name} applies only in the simulator")
            checked[name], *others = (option.parse(value) for option in readings)
            if any(other != checked[name] for other in others):
                raise InputError(f"these schedulers read the option {name} differently: run them apart")
    return checked


def read_option(schedulers: Iterable[str | Scheduler], name: str, text: str) -> Any:
    """For `check_options`, from a flag. The value of an option that nobody declares is JSON, or else text."""
    if text != "null" and any(name in get_scheduler(one).known_options for one in schedulers):
        return text
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False)  # it is saved in the result
    except (ValueError, RecursionError):
        return text
    return value


def _unknown(name: str, policies: list[Scheduler]) -> InputError:
    known = sorted({option for one in policies for option in one.known_options})
    offer = f"choose from {', '.join(known)}" if known else "there are none to set"
    return InputError(
        f"{quoted(name)} is not an option of {' or '.join(one.name for one in policies)}: {offer}"
    )


def _as_json(name: str, value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f"the option {quoted(name)} is saved as JSON, so it cannot be {quoted(value)}"
        ) from None
