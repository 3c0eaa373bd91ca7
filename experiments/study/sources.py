"""A study's files, each read once: for the choice of its default schedulers, and then for its plan."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...workloads.files import read_at_rate
from ...workloads.reading.source import members


class Files:
    """`loaded` has those of `names` that Python handed in. `rate` is the links', if the study sets it."""

    def __init__(self, names: Sequence[str], loaded: Mapping[str, Workload], rate: float | None) -> None:
        self._names, self._loaded, self._rate = names, loaded, rate
        self.warnings: list[str] = []

    @cached_property
    def paths(self) -> list[str]:
        """An archive stands for its members."""
        paths = [one for name in self._names for one in ([name] if name in self._loaded else members(name))]
        if twice := [path for path, times in Counter(paths).items() if times > 1]:
            raise InputError(f"{twice[0]} is named twice")
        return paths

    @cached_property
    def workloads(self) -> dict[str, Workload]:
        return {
            path: self._loaded[path]
            if path in self._loaded
            else read_at_rate(path, self._rate, warn=self.warnings.append).workload
            for path in self.paths
        }
