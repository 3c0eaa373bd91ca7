"""What a scheduler is, and what it is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike

from ..support.arrays import Floats, Mask
from ..support.errors import InputError
from .backlog import Backlog
from .options import DOUBT, INTERVAL, Option, Options
from .target import Target
from .workload import Fabric

Allocation = Literal["greedy", "fair"]
"""How an order becomes rates: flow by flow as in the paper (`greedy`), or max-min inside each coflow."""


@dataclass(frozen=True)
class Goal:
    """What a scheduler's `order` function is asked for.

    `target` is the slowdown E to keep to: it is feasible for the backlog, and `inf` if there is none.
    `min_slowdown` is the smallest feasible target. `allocation` says how the order will become rates, and
    `options` holds the scheduler's own settings. What the function adds to `notes` is shown with the order.
    """

    target: float
    min_slowdown: float
    allocation: Allocation
    options: Options
    notes: list[str] = field(default_factory=list, compare=False, kw_only=True)


@dataclass(frozen=True)
class Aim:
    """What a run asks of a rate scheduler: the target as the user wrote it, and how orders become rates.

    `live` says that real traffic is running, so the session must answer at once. If there is an `aside`,
    the session may hand it a function to run outside the call. One that has not begun gives way to the next.
    """

    slowdown: Target
    allocation: Allocation
    live: bool = False
    aside: Callable[[Callable[[], None]], object] | None = None


class RateSession(Protocol):
    """One run of a scheduler that sets rates. It may remember coflows by their ids.

    A session may also have two attributes. `notes` is a list of remarks for the result. `rates_last_s` is the
    number of seconds for which its latest rates hold if no flow comes or goes: it is then asked again.

    If it has a method `aim`, that is given the run's `Aim` before the first call of `rates`. Under the
    target `peak`, it is given a new one whenever the peak changes. If it has a method `ended`, that is given
    the id of each coflow that ends and the bytes that it sent.
    """

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        """Bytes per second for each of `backlog.flows()`. Called at each arrival and each flow's end."""


@dataclass(frozen=True)
class Scheduler:
    """A named policy, and all that the simulator, the controller and the commands need to know of it.

    It gives one of three functions (and may give `order` beside `session`, for display):

    - `order(backlog, goal)`: the backlog's rows, highest priority first. Called at each arrival.
    - `session(fabric, options)`: a `RateSession`.
    - `solve(workload, *, phi, target, options)`: every flow's finish time, and a list of notes.

    The other fields are optional:

    - `options`: its `Option`s. It gets them typed and checked, with their defaults filled in. If this is
      left out, it takes any option, unchecked.
    - `event_driven`: its rates hold until a flow comes or goes, or for `rates_last_s`, so the controller does
      not ask between.
    - `on_packets`: set it to False to keep a scheduler off the testbed.
    - `first_order(backlog, goal)`: for an `order` that searches, a quick one for the controller to install
      until the search ends.
    - `skips_idle_ports`: the simulator may leave idle ports out of its backlogs, and number the rest anew.
    - `admit(backlog, is_new, options)`: for each row, whether it is admitted. It is asked when coflows with
      deadlines arrive, and only those can be rejected. `order` or `session` then sees the admitted alone.
    - `by_job`: it schedules jobs. Its `order` gets `backlog.by_job()` and a goal for that, in which the
      target `min` never falls. The controller keeps its session while no stage is live.
    - `sizes`: `needed` if it trusts declared sizes, and is asked again when a coflow outruns them. `learned`
      if its backlogs are to hold what is learned under its option `doubt`. `unused` if it reads none.
    """

    name: str
    description: str
    _: KW_ONLY
    order: Callable[[Backlog, Goal], ArrayLike] | None = None
    session: Callable[[Fabric, Options], RateSession] | None = None
    solve: Callable[..., tuple[Floats, list[str]]] | None = None
    options: Sequence[Option] | None = None
    event_driven: bool = False
    on_packets: bool | None = None
    first_order: Callable[[Backlog, Goal], ArrayLike] | None = None
    skips_idle_ports: bool = False
    admit: Callable[[Backlog, Mask, Options], ArrayLike] | None = None
    by_job: bool = False
    sizes: Literal["needed", "learned", "unused"] = "needed"

    def __post_init__(self) -> None:
        if self.options is not None:
            object.__setattr__(self, "options", tuple(self.options))
            names = {option.name for option in self.options if isinstance(option, Option)}
            if len(names) != len(self.options):
                raise InputError(f"the options of {self.name} must be a list of Option, each name once")
        if self.sizes not in ("needed", "learned", "unused"):
            raise InputError(f"the sizes of {self.name} must be 'needed', 'learned' or 'unused'")
        if self.sizes == "learned" and DOUBT.name not in self.known_options:
            raise InputError(f"{self.name} has learned sizes, so it needs a number option named doubt")
        if self.on_packets and self.solve:
            raise InputError(f"{self.name} needs the whole workload in advance, so it cannot run on packets")
        if self.admit and self.solve:
            raise InputError(f"{self.name} schedules the whole workload in advance, so it cannot admit")
        if self.first_order and not self.order:
            raise InputError(f"{self.name} has a first_order, so it needs an order too")

    @property
    def kind(self) -> Literal["order", "rates", "none", "exact"]:
        """What it decides: an order, rates, nothing at all, or a whole schedule in advance."""
        if self.solve:
            return "exact"
        if self.session:
            return "rates"
        return "order" if self.order else "none"

    @property
    def runs_on_packets(self) -> bool:
        """Whether the testbed takes it. Unless `on_packets` says otherwise, all but solvers do."""
        return self.kind != "exact" if self.on_packets is None else self.on_packets

    def doubt(self, options: Options | None) -> float:
        """The σ that it expects of declared sizes under these options. At 0 it trusts them."""
        return float(self.settings(options)[DOUBT.name] or 0) if self.sizes == "learned" else 0.0

    def needs_sizes(self, options: Options | None = None) -> bool:
        """Whether it has nothing to go by where a size is unknown."""
        return self.kind != "none" and self.sizes != "unused" and not self.doubt(options)

    def held_to(self, target: Target, options: Options | None = None) -> Target:
        """The target of a run under it. For jobs `min` means `peak`, since a backlog hides later stages.

        With a doubt it does not: a peak would keep the highest of its mistakes.
        """
        is_peak = self.by_job and target == Target() and not self.doubt(options)
        return Target(peak=True) if is_peak else target

    @property
    def known_options(self) -> dict[str, Option]:
        """By name, its own options and the simulator's `interval` where that applies."""
        held = [INTERVAL] if self.kind in ("rates", "none") else []
        return {option.name: option for option in (*held, *(self.options or ()))}

    def given_options(self, options: Options | None) -> dict[str, Any]:
        """Those of `options` that this scheduler takes, typed. A value of None counts as not given."""
        known, given = self.known_options, options or {}
        typed = {
            name: known[name].parse(given[name])
            for name in given
            if name in known and given[name] is not None
        }
        return {**given, **typed} if self.options is None else typed

    def settings(self, options: Options | None) -> dict[str, Any]:
        """What its functions get as `options`: the caller's, with its own typed or at their defaults."""
        defaults = {option.name: option.default for option in self.options or ()}
        return {**(options or {}), **defaults, **self.given_options(options)}


def check_allocation(allocation: str) -> Allocation:
    if allocation == "greedy":
        return "greedy"
    if allocation == "fair":
        return "fair"
    raise InputError(f"the allocation must be 'greedy' or 'fair', not {allocation!r}")
