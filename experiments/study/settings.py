"""Types a study's settings. Each is written as its flag is in `generate`, `simulate` or `compare`."""

from __future__ import annotations

import inspect
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import Field
from typing import Any, NamedTuple

from ...scheduler import Target, Workload, check_options, get_scheduler
from ...scheduler.model.options import DOUBT
from ...scheduler.run.own import names_of
from ...scheduler.run.registry import read_option
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import parse_rate, parse_size, quoted
from ...topologies.spec import CHOSEN, MAX_MTU, MIN_MTU
from ...workloads import GENERATORS
from ...workloads.deadlines import parse_multiples
from ...workloads.declared import SIGMA, count_declared
from ...workloads.job_graphs import SHAPES
from ...workloads.volumes import names_a_file, parse_volumes
from ..defaults import default_schedulers
from .description import Description
from .design import DECLARED_SETTINGS, FILE_SETTINGS, RUN_SETTINGS, Study, Value
from .sources import Files

DEFAULT_SEEDS = 10

Reader = Callable[[str], Any]


class Setting(NamedTuple):
    read: Reader
    default: str | float | None = None


def _whole(low: int, high: float = math.inf) -> Reader:
    def read(text: str) -> int:
        with suppress(ValueError):
            if low <= int(text) <= high:
                return int(text)
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{quoted(text)} is not a whole number {limits}")

    return read


def _real(limits: str, is_within: Callable[[float], bool]) -> Reader:
    def read(text: str) -> float:
        with suppress(ValueError):
            if math.isfinite(float(text)) and is_within(float(text)):
                return float(text)
        raise InputError(f"{quoted(text)} is not a finite number {limits}")

    return read


def _one_of(*words: str) -> Reader:
    def read(text: str) -> str:
        if text not in words:
            raise InputError(f"{quoted(text)} is not one of {', '.join(words)}")
        return text

    return read


def _truth(text: str) -> bool:
    yes, no = ("true", "yes", "1"), ("false", "no", "0")
    return _one_of(*yes, *no)(text.lower()) in yes


def _of_the_switch(field: Field) -> Setting:
    flag, read = field.metadata, None
    if "most" in flag or flag.get("type") is int:
        read = _whole(1, flag.get("most", math.inf))
    elif "choices" in flag:
        read = _one_of(*flag["choices"])
    return Setting(read or str, field.default)  # type: ignore[arg-type]


_POSITIVE = _real("above 0", lambda number: number > 0)
_SIGMA = _real(f"from 0 to {SIGMA.high:g}", lambda number: 0 <= number <= SIGMA.high)
# In the order in which they are shown. A generator has those that it takes, with its own defaults.
_OF_A_WORKLOAD = {
    **dict.fromkeys(("servers", "ports", "jobs", "stages", "min_stages"), Setting(_whole(1))),
    "shape": Setting(_one_of(*SHAPES, "mixed")),
    **dict.fromkeys(("mappers", "reducers"), Setting(_whole(1))),
    "q": Setting(_real("from 0 to 1", lambda number: 0 <= number <= 1)),
    "workers": Setting(_whole(2)),
    **dict.fromkeys(("coflows", "iterations"), Setting(_whole(1))),
    "compute": Setting(_real("of at least 0", lambda number: number >= 0)),
    "spread": Setting(_real("of at least 1", lambda number: number >= 1)),
    "load": Setting(_POSITIVE),
    "volumes": Setting(parse_volumes),
    "mean_size": Setting(parse_size, "10MB"),
    "deadlines": Setting(parse_multiples),
    **dict.fromkeys(("size_error", "flow_error"), Setting(_SIGMA)),
    "hide_sizes": Setting(_truth),
    "rate": Setting(parse_rate),
}
_OF_ANY_RUN = {
    "phi": Setting(_one_of("plain", "volume"), "plain"),
    "slowdown": Setting(lambda text: str(Target.parse(text)), "min"),
}
_OF_A_RUN = {
    "simulator": _OF_ANY_RUN
    | {"allocation": Setting(_one_of("greedy", "fair"), "greedy"), "classes": Setting(_whole(1, 1_000_000))},
    "testbed": _OF_ANY_RUN
    | {name: _of_the_switch(field) for name, field in CHOSEN.items()}
    | {
        "remedies": Setting(_one_of("all", "turns", "windows", "none"), "all"),
        "rate": Setting(parse_rate),
        "scale": Setting(_POSITIVE),
        "duration": Setting(_POSITIVE),
        "mtu": Setting(_whole(MIN_MTU, MAX_MTU)),
        "attempts": Setting(_whole(1, 100), 2),
    },
}


def of_workload(generator: str | None) -> dict[str, Setting]:
    if generator is None:
        return {name: Setting(_OF_A_WORKLOAD[name].read) for name in FILE_SETTINGS}
    taken = {name: one.default for name, one in inspect.signature(GENERATORS[generator]).parameters.items()}
    return {
        name: Setting(read, default or (None if name == "rate" else taken.get(name)))
        for name, (read, default) in _OF_A_WORKLOAD.items()
        if name in taken or name in ("deadlines", *DECLARED_SETTINGS)
    }


def of_run(backend: str) -> dict[str, Setting]:
    return {name: _OF_A_RUN[backend][name] for name in RUN_SETTINGS[backend]}


def typed(description: Description, loaded: Mapping[str, Workload] | None = None) -> Study:
    """`loaded` has those of its workloads that are not to be read from a file."""
    generator, backend = _generator(description, loaded or {}), description.backend
    given = {*description.set, *description.vary}
    named = description.schedulers
    rates = _values(description, "rate", parse_rate)
    reader = Files([] if generator else description.workloads, loaded or {}, rates[0] if rates else None)
    if "schedulers" not in description.model_fields_set:
        named = _defaults(description, reader, makes_jobs=generator == "jobs" or "iterations" in given)
    schedulers = names_of(name for name in named if name.strip())
    if not schedulers:
        raise InputError("name at least one scheduler, as in cofair,sincronia")
    for name in schedulers:
        if schedulers.count(name) > 1:
            raise InputError(f"{name} is named twice")
    baseline = description.baseline or ("sincronia" if "sincronia" in schedulers else schedulers[0])
    if ".py:" in baseline:
        baseline = baseline.rpartition(":")[2]
    if baseline not in schedulers:
        raise InputError(
            f"the baseline {quoted(baseline)} is not one of the schedulers: {', '.join(schedulers)}"
        )

    shaping = of_workload(generator)
    settings = shaping | of_run(backend)
    readers = {name: setting.read for name, setting in settings.items()}
    for scheduler in schedulers:
        for name, option in get_scheduler(scheduler).known_options.items():
            readers.setdefault(name, option.parse)

    defaults = {
        name: default for name, (_, default) in settings.items() if default is not None and name not in given
    }
    if "classes" in given and "allocation" in defaults:
        defaults["allocation"] = "fair"
    volumes = [description.set.get("volumes", "shifted"), *description.vary.get("volumes", ())]
    if any(names_a_file(str(one).strip()) for one in volumes):
        defaults.pop("mean_size", None)  # A file has its own.

    def read(name: str, written: Any) -> Value:
        if name not in readers:
            raise InputError(
                f"{quoted(name)} is not a setting of {generator or 'workload files'}, of the {backend} or of "
                f"these schedulers: choose from {', '.join(readers)}"
            )
        text = str(written).strip()
        try:
            return Value(text, readers[name](text))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    options = {
        name: read_option(schedulers, name, _as_flag(one)) for name, one in description.options.items()
    }
    return Study(
        generator=generator,
        seeds=(description.seeds or DEFAULT_SEEDS) if generator else 0,
        files=[] if generator else description.workloads,
        schedulers=schedulers,
        baseline=baseline,
        backend=backend,
        order_seed=description.order_seed,
        fixed={name: read(name, value) for name, value in description.set.items()},
        defaults={name: read(name, value) for name, value in defaults.items()},
        varied={
            name: _distinct(name, [read(name, one) for one in some])
            for name, some in description.vary.items()
        },
        workload_settings=frozenset(shaping),
        options=check_options(schedulers, options, on_packets=backend == "testbed"),
        reader=reader,
        loaded=loaded or {},
    )


def _values(description: Description, name: str, read: Reader) -> list[Any]:
    """Every value that the study gives a setting or an option."""
    fixed = [table[name] for table in (description.set, description.options) if name in table]
    try:
        return [read(str(one).strip()) for one in fixed + description.vary.get(name, [])]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _defaults(description: Description, reader: Files, *, makes_jobs: bool) -> list[str]:
    """The schedulers, which must be able to run at every point."""
    errors = [sigma for name in ("size_error", "flow_error") for sigma in _values(description, name, _SIGMA)]
    hidden, doubts = _values(description, "hide_sizes", _truth), _values(description, "doubt", DOUBT.parse)
    files = reader.workloads.values()
    own = [] if errors else list(map(count_declared, files))  # An error replaces what a file declares.
    wrong = any(errors) or any(flows for flows, _ in own)
    unknown = any(hidden) or any(flows for _, flows in own)
    return default_schedulers(
        description.schedulers,
        jobs=makes_jobs or ((wrong or unknown) and any(file.jobs for file in files)),
        wrong_sizes=wrong,
        unknown_sizes=unknown,
        doubts=bool(doubts) and all(doubts),
    )


def _generator(description: Description, loaded: Mapping[str, Workload]) -> str | None:
    named = [name for name in description.workloads if name in GENERATORS and name not in loaded]
    if named and len(description.workloads) > 1:
        raise InputError(f"a study takes files or one generator, so {named[0]} must be its only workload")
    first = description.workloads[0]
    if not named and first not in loaded and re.fullmatch(r"\w[\w-]*", first) and not os.path.exists(first):
        raise InputError(f"{quoted(first)} is neither a file nor a generator ({', '.join(GENERATORS)})")
    if not named and description.seeds is not None:
        raise InputError(
            f"seeds are for a generator ({', '.join(GENERATORS)}), and {quoted(first)} "
            "is not one: a file is one workload, however often it is run"
        )
    return named[0] if named else None


def _as_flag(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=_as_plain)


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)  # NumPy's numbers stay numbers


def _distinct(name: str, values: list[Value]) -> list[Value]:
    if not values:
        raise InputError(f"{name} is varied over no values")
    if len({value.value for value in values}) < len(values):
        raise InputError(f"{name} is varied over the same value twice")
    return values
