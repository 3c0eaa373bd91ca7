"""A study as its user wrote it, in flags or in a TOML file."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...scheduler.run.own import is_in_a_file
from ...scheduler.support.errors import InputError
from ...workloads import GENERATORS
from ...workloads.reading.text import decode
from ...workloads.volumes import names_a_file

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1
Backend = Literal["simulator", "testbed"]
Pairs = Iterable[tuple[str, Any]]


class Description(BaseModel):
    """The settings in `set` and `vary` are not yet typed. Each is read as the text of a flag would be."""

    model_config = ConfigDict(extra="forbid", strict=True)

    workloads: list[str] = Field(default=["mapreduce"], min_length=1)
    seeds: int | None = Field(default=None, ge=1)
    schedulers: list[str] = ["cofair", "sincronia", "fair"]
    baseline: str | None = None
    backend: Backend = "simulator"
    order_seed: int = Field(default=0, ge=0)
    set: dict[str, Any] = {}
    vary: dict[str, list[Any]] = {}
    options: dict[str, Any] = {}

    def override(self, fixed: Pairs, varied: Pairs, options: Pairs) -> None:
        """Each of these replaces whatever was said of its setting. No setting may be given twice."""
        ours = _tables(self.set.items(), self.vary.items(), self.options.items())
        theirs = _tables(fixed, varied, options)
        self.set, self.vary, self.options = (
            {
                name: value
                for name, value in old.items()
                if name in new or not any(name in one for one in theirs)
            }
            | new
            for old, new in zip(ours, theirs, strict=True)
        )


def _tables(fixed: Pairs, varied: Pairs, options: Pairs) -> list[dict[str, Any]]:
    """A setting may be spelled as its flag is, so `mean-size` is `mean_size`."""
    tables = [[(name.strip().replace("-", "_"), value) for name, value in some] for some in (fixed, varied)]
    tables.append(list(options))
    for name, times in Counter(name for table in tables for name, _ in table).items():
        if times > 1:
            raise InputError(f"{name} is given twice: set it or vary it, once")
    return [dict(table) for table in tables]


def read_description(path: Path) -> Description:
    """The files of workloads, volumes and schedulers are found from the folder of the study's file."""
    try:
        document = tomllib.loads(decode(path.read_bytes(), lambda message: None))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not TOML: {error}") from None
    if (format := document.pop("format", None)) != FORMAT:
        found = "no format" if format is None else f"format {format!r}"
        raise InputError(f"{path} has {found}; this cofair reads studies that start with `format = {FORMAT}`")
    try:
        description = Description.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{path}: {_cause(error)}") from None
    description.workloads = [
        name if name in GENERATORS or path.parent == Path() else str(path.parent / name)
        for name in description.workloads
    ]

    def located(volumes: Any) -> Any:
        return str(path.parent / volumes) if isinstance(volumes, str) and names_a_file(volumes) else volumes

    if "volumes" in description.set:
        description.set["volumes"] = located(description.set["volumes"])
    if "volumes" in description.vary:
        description.vary["volumes"] = list(map(located, description.vary["volumes"]))
    if "schedulers" in document:
        description.schedulers = [
            str(path.parent / Path(name).expanduser()) if is_in_a_file(name) else name
            for name in map(str.strip, ",".join(description.schedulers).split(","))
        ]
    return description


def describe(workloads: list[str], **given: Any) -> Description:
    """The study's file if that is the workload, with each given field that is not None over it."""
    fields: dict[str, Any] = {"workloads": workloads}
    if any(name.lower().endswith(".toml") for name in workloads):
        if len(workloads) > 1:
            raise InputError("a study's file names its own workloads: give it alone")
        fields = read_description(Path(workloads[0])).model_dump(exclude_unset=True)
    fields |= {name: value for name, value in given.items() if value is not None}
    try:
        return Description.model_validate(fields)
    except ValidationError as error:
        raise InputError(_cause(error)) from None


def _cause(error: ValidationError) -> str:
    first = error.errors()[0]
    known = f"a study has only {', '.join(Description.model_fields)}"
    return (
        f"{'.'.join(map(str, first['loc']))}: {known if first['type'] == 'extra_forbidden' else first['msg']}"
    )
