"""The mix file: real jobs that are to share one testbed. docs/measure/jobs.md describes each field."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from ...controller.schema.text import read_json_file
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import parse_rate
from .job import Job, parse_hosts

DEFAULT_RATE = 10e6 / 8
MAX_JOBS = 64
_MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class Mix:
    """Real jobs that share a testbed, whose links carry `rate` bytes per second.

    Raises:
        InputError: Two jobs have one name, or none has a hook.
    """

    jobs: tuple[Job, ...]
    rate: float = DEFAULT_RATE

    def __post_init__(self) -> None:
        names = [job.name for job in self.jobs]
        if len(set(names)) < len(names):
            raise InputError(f"two jobs are called {max(names, key=names.count)!r}")
        if not any(job.hook for job in self.jobs):
            raise InputError("no job has a hook, so there would be no coflow to schedule")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Job(_Part):
    name: str
    command: list[str]
    hosts: list[int]
    hook: Literal["torch", "spark"] | None = None
    start: float = 0.0

    @field_validator("command", mode="before")
    @classmethod
    def _split(cls, command: Any) -> Any:
        return shlex.split(command) if isinstance(command, str) else command

    @field_validator("hosts", mode="before")
    @classmethod
    def _list(cls, hosts: Any) -> Any:
        return list(parse_hosts(hosts)) if isinstance(hosts, str) else hosts


class _File(_Part):
    format: Literal[1] = 1
    rate: float = DEFAULT_RATE
    jobs: Annotated[list[_Job], Field(min_length=1, max_length=MAX_JOBS)]

    @field_validator("rate", mode="before")
    @classmethod
    def _parse(cls, rate: Any) -> float:
        return parse_rate(str(rate))


def read_mix(path: str | Path) -> Mix:
    """The mix in a file, whose jobs run in that file's folder. A wrong file raises `InputError`."""
    file, folder = read_json_file(path, _File, "mix file", _MAX_BYTES), Path(path).absolute().parent
    try:
        jobs = (Job(j.name, tuple(j.command), tuple(j.hosts), j.hook, j.start, folder) for j in file.jobs)
        return Mix(tuple(jobs), file.rate)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
