"""Every scheduler by name: the built-in ones, and those that other packages add through an entry point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .policy import Scheduler

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "cofair.schedulers"


class _Late:
    """A function of this package, as `module.name`, that is imported when it is first called."""

    def __init__(self, path: str) -> None:
        self.module, self.name = path.rsplit(".", 1)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function: Callable[..., Any] = getattr(import_module(f".{self.module}", __package__), self.name)
        return function(*args, **kwargs)


def _line(name: str, description: str, **parts: str) -> Scheduler:
    return Scheduler(name, description, **{role: _Late(path) for role, path in parts.items()})


_BUILT_IN = {
    scheduler.name: scheduler
    for scheduler in (
        _line(
            "cofair",
            "Algorithm 2: low weighted CCT within the slowdown target",
            order="policies.orders.cofair",
        ),
        _line(
            "cofair-refined",
            "CoFair's order, improved by simulating nearby ones",
            order="policies.refined.refined",
        ),
        _line("sincronia", "Algorithm 2 with no deadlines", order="policies.orders.sincronia"),
        _line("edd", "earliest deadline first: MPS's own order", order="policies.orders.edd"),
        _line("sebf", "smallest remaining bottleneck first", order="policies.orders.sebf"),
        _line("fifo", "arrival order", order="policies.orders.fifo"),
        _line("fair", "no scheduling: per-flow max-min, or plain TCP"),
        _line(
            "varys",
            "SEBF with MADD rates, then backfill",
            session="policies.varys.Varys",
            order="policies.orders.sebf",
        ),
        _line("utopia", "DRF's finishing order, with super-coflow rates", session="policies.utopia.Utopia"),
        _line("drf", "equal progress for all coflows", session="policies.drf.Drf"),
        _line("hug", "equal progress, then spare capacity shared out", session="policies.drf.Hug"),
        _line("coflex", "a progress guarantee P0, the rest smallest first", session="policies.coflex.Coflex"),
        _line("aalo", "sizes unknown: queues by bytes sent, FIFO in each", session="policies.aalo.Aalo"),
        _line("optimal", "the PS MILP: least weighted CCT within the target", solve="exact.milp.optimal"),
        _line("optimal-static", "the SPS MILP: least weighted CCT at P0", solve="exact.milp.optimal_static"),
    )
}


@cache
def _plugins() -> dict[str, EntryPoint]:
    from importlib.metadata import entry_points

    # A plug-in cannot take over a built-in name: a result that says "cofair" must mean the paper's algorithm.
    return {
        point.name: point for point in entry_points(group=ENTRY_POINT_GROUP) if point.name not in _BUILT_IN
    }


def scheduler_names() -> list[str]:
    """The built-in schedulers, then the installed plug-ins."""
    return [*_BUILT_IN, *sorted(_plugins())]


def get_scheduler(name: str | Scheduler) -> Scheduler:
    """The scheduler of that name. A `Scheduler` is returned as it is, so one can be tried unregistered."""
    if isinstance(name, Scheduler):
        return name
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if name not in _plugins():
        raise InputError(f"there is no scheduler {name[:80]!r}: choose from {', '.join(scheduler_names())}")
    point = _plugins()[name]
    try:
        scheduler = point.load()
    except Exception as error:
        raise InputError(f"the scheduler {name!r} cannot be loaded from {point.value}: {error!r}") from error
    if not isinstance(scheduler, Scheduler):
        raise InputError(f"the scheduler {name!r} must be a cofair.scheduler.Scheduler: {point.value} is not")
    return replace(scheduler, name=name)
