"""From a study to its trials. Whatever can be known to be wrong is refused here, before anything runs."""

from __future__ import annotations

import json
import random
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, TypeVar

from ...scheduler import Target, check_options, get_scheduler
from ...scheduler.model.workload import Workload
from ...scheduler.run.ordering import check_takes_sizes
from ...scheduler.support.errors import InputError
from ...topologies.spec import CHOSEN, MIN_RATE, SwitchSpec
from ...workloads import cut, with_deadlines, with_declared_sizes
from ...workloads.reading.text import Warn
from ..wording import count
from .design import DECLARED_SETTINGS, MOST_FLOWS, RUN_SETTINGS, Point, Study, spelled
from .plugin_code import code_of
from .trials import Drawn, Given, Trial, content_hash, own_options

T = TypeVar("T")
_MOST_WARNINGS = 5


class Cell(NamedTuple):
    """A trial in its place: at which of the study's points, and on which of its workloads."""

    point: int
    workload: str
    trial: Trial


class _Sources(NamedTuple):
    """Each workload by its name, and the flows of all. `samples` has every file, or a generator's first."""

    by_name: dict[str, Drawn | Given]
    flows: int
    samples: Mapping[str, Workload]


def plan(study: Study, warn: Warn) -> list[Cell]:
    """Workload by workload, so that the work is even from start to end and the time left can be told."""
    study.require_size(len(study.reader.paths) or study.seeds)
    files = study.reader.workloads
    warnings = list(study.reader.warnings)
    codes = {name: code_of(name) for name in study.schedulers}

    by_shape: dict[str, _Sources] = {}
    by_point, flows = [], 0
    for index, point in enumerate(study.points):
        settings = study.settings_at(point)
        shape = {name: value for name, value in settings.items() if name in study.workload_settings}
        if shape.get("hide_sizes") and "hide_sizes" in point:  # The errors are for the other points.
            shape = {name: value for name, value in shape.items() if not name.endswith("_error")}
        try:
            if (key := json.dumps(shape)) not in by_shape:
                by_shape[key] = _sources(study, files, shape, warnings.append)
            sources = by_shape[key]
            trials = _trials(study, point, sources, codes)
        except InputError as error:
            raise InputError(f"at {spelled(point)}: {error}" if point else str(error)) from None
        by_point.append([[Cell(index, name, trial) for trial in some] for name, some in trials.items()])
        flows += sources.flows * len(study.schedulers)
    if flows > MOST_FLOWS:
        raise InputError(f"this study is too large: about {flows:,} flows, where the limit is {MOST_FLOWS:,}")

    warnings = list(dict.fromkeys(warnings))
    for message in warnings[:_MOST_WARNINGS]:
        warn(message)
    if len(warnings) > _MOST_WARNINGS:
        warn(f"and {count(len(warnings) - _MOST_WARNINGS, 'more warning')} about the workloads")
    return [cell for points in zip(*by_point, strict=True) for cells in points for cell in cells]


def in_turn(study: Study, cells: list[Cell]) -> list[Trial]:
    """On the testbed they are shuffled, so that a slow hour does not fall on one point."""
    trials = [cell.trial for cell in cells]
    return _shuffled(trials, str(study.order_seed)) if study.is_measured else trials


def _shuffled(things: Iterable[T], seed: str) -> list[T]:
    draw = random.Random(seed).random  # the one stream that Python never changes
    return sorted(things, key=lambda _: draw())


def _sources(study: Study, files: Mapping[str, Workload], shape: Mapping[str, Any], warn: Warn) -> _Sources:
    """A generator is checked and sized by its first."""
    if study.generator is None:
        parts = {path: _reshaped(study, path, file, shape, warn) for path, file in files.items()}
        flows = sum(len(part.size) for part in parts.values())
        return _Sources({path: Given(part) for path, part in parts.items()}, flows, parts)
    if doubt := getattr(shape.get("volumes"), "doubt", ""):
        warn(doubt)
    first = Drawn(study.generator, shape).workload
    _require_runnable(study, first)
    seeds = range(study.seeds)
    return _Sources(
        {f"seed {seed}": Drawn(study.generator, {**shape, "seed": seed}) for seed in seeds},
        len(first.size) * len(seeds),
        {study.generator: first},
    )


def _reshaped(study: Study, path: str, workload: Workload, shape: Mapping[str, Any], warn: Warn) -> Workload:
    try:
        if shape.get("coflows", 0) > len(workload):
            raise InputError(f"it has only {count(len(workload), 'coflow')}")
        if shape.get("ports", 0) > workload.fabric.ports:
            raise InputError(f"it has only {count(workload.fabric.ports, 'port')}")
        workload = cut(
            workload.with_rate(shape["rate"]) if "rate" in shape else workload,
            ports=shape.get("ports"),
            first=shape.get("coflows"),
            load=shape.get("load"),
            warn=lambda message: warn(f"{path}: {message}"),
        )
        if "deadlines" in shape:
            workload = with_deadlines(workload, shape["deadlines"], seed=_own_seed(workload))
        declared = {name: shape[name] for name in DECLARED_SETTINGS if name in shape}
        if declared not in ({}, {"hide_sizes": False}):
            if workload.declared is not None:
                warn(f"{path}: left out the file's own declared sizes")
            workload = with_declared_sizes(workload, **declared, seed=_own_seed(workload))
        _require_runnable(study, workload)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return workload


def _own_seed(workload: Workload) -> int:
    """Each file has draws of its own, wherever it stands in the study."""
    return int(content_hash(replace(workload, deadline=None, declared=None))[:15], 16)


def _require_runnable(study: Study, workload: Workload) -> None:
    if study.is_measured:
        from ..measured.scaling import require_runnable

        require_runnable(workload)
        SwitchSpec.uniform(workload.fabric.ports, MIN_RATE)


def _trials(
    study: Study, point: Point, sources: _Sources, codes: Mapping[str, str | None]
) -> dict[str, list[Trial]]:
    """By workload. A simulated run is a trial of its own; measured ones share a testbed, to be alike."""
    settings = study.settings_at(point)
    run = {name: settings[name] for name in RUN_SETTINGS[study.backend] if name in settings}
    options = {name: settings[name] for name in settings.keys() - run.keys() - study.workload_settings}
    options = check_options(study.schedulers, {**study.options, **options}, on_packets=study.is_measured)
    _check_run(study, run)
    for (name, sample), scheduler in product(sources.samples.items(), study.schedulers):
        try:
            check_takes_sizes(get_scheduler(scheduler), sample, options)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def trial(source: Drawn | Given, names: list[str]) -> Trial:
        turns = {name: codes[name] for name in names}
        return Trial(source, study.is_measured, turns, run, own_options(names, options))

    def trials(source: Drawn | Given) -> list[Trial]:
        if not study.is_measured:
            return [trial(source, [name]) for name in study.schedulers]
        shaping = {name: value for name, value in run.items() if name != "attempts"}
        seed = json.dumps([study.order_seed, source.identity, shaping], sort_keys=True)
        return [trial(source, _shuffled(sorted(study.schedulers), seed))]

    return {name: trials(source) for name, source in sources.by_name.items()}


def _check_run(study: Study, run: Mapping[str, Any]) -> None:
    target = Target.parse(run["slowdown"])
    if target.value < 1 and (target.relative or run["phi"] == "plain"):
        raise InputError(f"no schedule of any workload meets a slowdown of {target}")
    if study.is_measured:
        from ..measured.comparison import require_live

        for name in study.schedulers:
            require_live(name)
        SwitchSpec.uniform(1, run.get("rate", MIN_RATE), **{name: run[name] for name in CHOSEN.keys() & run})
        if "scale" in run and "duration" in run:
            raise InputError("scale and duration both set the length of a run: give one of them")
    elif "classes" in run and run["allocation"] != "fair":
        raise InputError("flows that share a class share it fairly, so classes need the allocation 'fair'")
