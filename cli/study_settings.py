"""Types a study's settings, each as `generate`, `simulate` or `compare` reads its flag of that name."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import click

from ..experiments.study.description import Description
from ..experiments.study.design import FILE_SETTINGS, RUN_SETTINGS, Study, Value
from ..scheduler import Target, get_scheduler
from ..scheduler.support.errors import InputError
from ..scheduler.support.units import quoted
from ..workloads import GENERATORS
from ..workloads.volumes import names_a_file
from . import compare, generate, options, simulate

DEFAULT_SEEDS = 10
_NOT_SETTINGS = ("seed", "format", "out", "as_json")

Readers = dict[str, Callable[[str], Any]]


def typed(description: Description) -> Study:
    generator, backend = _generator(description), description.backend
    schedulers = options.parse_schedulers(",".join(description.schedulers))
    baseline = description.baseline or ("sincronia" if "sincronia" in schedulers else schedulers[0])
    if baseline not in schedulers:
        raise InputError(
            f"the baseline {quoted(baseline)} is not one of the schedulers: {', '.join(schedulers)}"
        )

    of_workload = _flags(
        generate.command.commands[generator or "mapreduce"], None if generator else FILE_SETTINGS
    )
    of_run = _flags((compare if backend == "testbed" else simulate).command, RUN_SETTINGS[backend])
    readers: Readers = {name: partial(_converted, flag) for name, flag in (of_workload | of_run).items()}
    for scheduler in schedulers:
        for name, option in get_scheduler(scheduler).known_options.items():
            readers.setdefault(name, option.parse)

    given = {*description.set, *description.vary}
    defaults = {
        name: flag.default
        for name, flag in ((of_workload if generator else {}) | of_run).items()
        if isinstance(flag.default, str | int | float) and name not in given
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
            value = readers[name](text)
        except (InputError, click.BadParameter) as error:
            raise InputError(f"{name}: {error}") from None
        return Value(text, str(value) if isinstance(value, Target) else value)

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
        workload_settings=frozenset(of_workload),
        options=options.settings_for(
            schedulers,
            {"option": [(name, _as_flag(value)) for name, value in description.options.items()]},
            on_packets=backend == "testbed",
        ),
    )


def _generator(description: Description) -> str | None:
    named = [name for name in description.workloads if name in GENERATORS]
    if named and len(description.workloads) > 1:
        raise InputError(f"a study takes files or one generator, so {named[0]} must be its only workload")
    first = description.workloads[0]
    if not named and re.fullmatch(r"\w[\w-]*", first) and not os.path.exists(first):
        raise InputError(f"{quoted(first)} is neither a file nor a generator ({', '.join(GENERATORS)})")
    if not named and description.seeds is not None:
        raise InputError(
            f"seeds are for a generator ({', '.join(GENERATORS)}), and {quoted(first)} "
            "is not one: a file is one workload, however often it is run"
        )
    return named[0] if named else None


def _flags(command: click.Command, names: Iterable[str] | None) -> dict[str, click.Parameter]:
    flags = {str(flag.name): flag for flag in command.params if flag.name not in _NOT_SETTINGS}
    return flags if names is None else {name: flags[name] for name in names}


def _converted(flag: click.Parameter, text: str) -> Any:
    return flag.type.convert(text, None, None)


def _as_flag(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _distinct(name: str, values: list[Value]) -> list[Value]:
    if not values:
        raise InputError(f"{name} is varied over no values")
    if len({value.value for value in values}) < len(values):
        raise InputError(f"{name} is varied over the same value twice")
    return values
