"""What a workload file may hold. The Facebook trace has 150 ports, 526 coflows and 706,397 flows."""

from __future__ import annotations

from typing import NamedTuple

from ...scheduler.support.errors import InputError

MAX_FILE_BYTES = 512 * 2**20  # also after decompression
MAX_PORTS = 10_000
MAX_COFLOWS = 200_000
MAX_FLOWS = 20_000_000
MAX_NAME_LENGTH = 256  # the controller's limit too
MAX_TITLE_LINES = 100


class Range(NamedTuple):
    """The values that a quantity may take. Inside them no sum, product or ratio leaves floating point."""

    name: str
    low: float
    high: float
    may_be_zero: bool

    def check(self, value: float) -> float:
        if self.low <= value <= self.high or (value == 0 and self.may_be_zero):
            return value + 0.0  # turns -0.0 into 0.0
        zero = "0 or " if self.may_be_zero and self.low else ""
        raise InputError(f"a {self.name} must be {zero}from {self.low:g} to {self.high:g}, not {value:g}")


SIZE = Range("size", 1e-12, 1e18, may_be_zero=True)
DECLARED = Range("declared size", 1e-12, 1e18, may_be_zero=True)
RELEASE = Range("release time", 0, 1e13, may_be_zero=True)
DEADLINE = Range("deadline in seconds", 0, 1e13, may_be_zero=True)
COMPUTE = Range("computing time in seconds", 0, 1e13, may_be_zero=True)
WEIGHT = Range("weight", 1e-12, 1e12, may_be_zero=False)
CAPACITY = Range("capacity in bytes per second", 1e-12, 1e18, may_be_zero=False)


def check_count(count: int, limit: int, things: str) -> int:
    if count > limit:
        raise InputError(f"too many {things}: the limit is {limit:,}")
    return count
