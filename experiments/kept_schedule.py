"""A run's `Schedule` as a result file holds it: the same fields, as lists."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import fields
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeFloat, NonNegativeInt, model_validator

from ..scheduler.model.workload import Fabric
from ..scheduler.run.schedule import Schedule

_COLUMNS = [field.name for field in fields(Schedule) if field.name not in ("fabric", "origin")]


class KeptSchedule(BaseModel):
    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    format: Literal[1] = 1
    ingress: list[float]
    egress: list[float]
    names: list[str] | None = None
    origin: float
    coflow: list[NonNegativeInt]
    src: list[NonNegativeInt]
    dst: list[NonNegativeInt]
    end: list[float]
    times: list[float]
    step: list[NonNegativeInt]
    flow: list[NonNegativeInt]
    rate: list[NonNegativeFloat]
    rank: list[int] | None = None
    ingress_rate: list[NonNegativeFloat] | None = None

    @classmethod
    def of(cls, schedule: Schedule) -> KeptSchedule:
        columns = {
            name: column.tolist() for name in _COLUMNS if (column := getattr(schedule, name)) is not None
        }
        fabric: dict[str, Any] = {
            name: getattr(schedule.fabric, name) or None for name in ("ingress", "egress", "names")
        }
        return cls(origin=schedule.origin, **fabric, **columns)

    def opened(self) -> Schedule:
        fabric = Fabric(tuple(self.ingress), tuple(self.egress), tuple(self.names) if self.names else None)
        columns: dict[str, Any] = {
            name: None if (column := getattr(self, name)) is None else np.array(column) for name in _COLUMNS
        }
        return Schedule(fabric, self.origin, **columns)

    def __repr_args__(self) -> list[tuple[str, int]]:
        return [("changes", len(self.step))]

    @model_validator(mode="after")
    def _fits_together(self) -> KeptSchedule:
        optional = [column for column in (self.rank, self.ingress_rate) if column is not None]
        tables: list[tuple[Sized, ...]] = [
            (self.coflow, self.src, self.dst, self.end),
            (self.step, self.flow, self.rate, *optional),
            (self.ingress, self.egress),
        ]
        for columns in tables:
            if len({len(column) for column in columns}) > 1 or not columns[0]:
                raise ValueError("its lists are empty, or not of matching lengths")
        indexes: tuple[tuple[list[int], Sized], ...] = (
            (self.step, self.times),
            (self.flow, self.end),
            (self.src + self.dst, self.ingress),
        )
        for places, things in indexes:
            if max(places) >= len(things):
                raise ValueError("it names a time, a flow or a port that it does not have")
        if self.step != sorted(self.step) or self.times != sorted(self.times):
            raise ValueError("its changes are not in the order of time")
        return self
