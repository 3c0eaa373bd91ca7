"""A distribution of flow sizes, as the field's traffic generators keep it: a row for each point of its CDF.

HPCC:     `bytes percent`, or elsewhere `bytes fraction`; perhaps below a line with the mean
pFabric:  `packets unused fraction`
"""

from __future__ import annotations

import math
import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_size, parse_size, quoted
from ..reading.limits import SIZE
from ..reading.records import Records
from ..reading.text import lines, number_text

PACKET_BYTES = 1460
_MOST_PACKETS = 5e6  # pFabric's largest flow has 666,667
_START = re.compile(r'[\s"]*[+-]?\.?[0-9]')
# A unit that stands by itself, and not one after a number.
_UNIT = re.compile(
    r"(?<![0-9A-Za-z])(?<![0-9] )(packets|pkts|bytes|[kmg]i?b(?:ytes)?)(?![A-Za-z])", re.IGNORECASE
)


@dataclass(frozen=True)
class SizeCdf:
    """Linear between its points. In packets, a draw is rounded up to a whole one."""

    sizes: tuple[float, ...]
    fractions: tuple[float, ...]  # from 0 to 1
    in_packets: bool

    def size_at(self, fraction: float) -> float:
        """In bytes, for a fraction from 0 up to but not at 1."""
        high = bisect_right(self.fractions, fraction)
        (start, end), (least, most) = self.fractions[high - 1 : high + 1], self.sizes[high - 1 : high + 1]
        size = least + (most - least) * (fraction - start) / (end - start)
        return max(math.ceil(size), 1) * PACKET_BYTES if self.in_packets else size

    @cached_property
    def mean(self) -> float:
        spans = zip(pairwise(self.sizes), pairwise(self.fractions), strict=True)
        return math.fsum(self._mean_between(*sizes) * (end - start) for sizes, (start, end) in spans)

    def _mean_between(self, least: float, most: float) -> float:
        if not self.in_packets:
            return (least + most) / 2
        if least == most:
            return max(math.ceil(most), 1) * PACKET_BYTES
        low, high = ((size // 1 + 1) * (size - size // 1 / 2) for size in (least, most))  # ceil's integral
        return (high - low) / (most - least) * PACKET_BYTES


def read_size_cdf(text: str) -> SizeCdf:
    records = Records(text, _START, least_cells=2)
    rows = ([field for field in fields if field] for fields in records.preview())
    if not (first := next(rows, None)) or not _START.match(first[0]) or len(first) > 3:
        raise InputError(
            "expected a distribution of sizes, with rows `bytes percent` or `packets 1 fraction`"
        )
    width = 3 if len(next(rows, first) if len(first) == 1 else first) == 3 else 2
    unit, stated_mean = _stated_unit(text, records.lines_above), None
    in_packets = unit.lower() in ("packets", "pkts") or (width == 3 and not unit)
    sizes: list[float] = []
    shares: list[float] = []
    middles: set[str] = set()
    with records.naming_the_line():
        if len(first) == 1:
            stated_mean = records.number(records.take("the mean", 1)[0], "the mean")
        for fields in records:
            fields = [field for field in fields if field]  # Tabs may align the columns.
            if len(fields) != width:
                layout = "a size and a cumulative share" if width == 2 else "`packets unused fraction`"
                raise InputError(f"expected {layout}, not {quoted(' '.join(fields))}")
            middles.update(fields[1:-1])
            size = records.plain(fields[0])
            sizes.append(SIZE.check(parse_size(size if in_packets or size[-1].isalpha() else size + unit)))
            shares.append(records.number(fields[-1].removesuffix("%"), "the cumulative share"))
            if (
                not 0 <= shares[-1] <= 100.01
                or sizes[-2:] != sorted(sizes[-2:])
                or shares[-2:] != sorted(shares[-2:])
            ):
                raise InputError(
                    "from row to row, neither the size nor the cumulative share (0 to 100) may fall"
                )
        if not shares or not any(abs(shares[-1] / whole - 1) <= 1e-4 for whole in (1, 100)):
            last = number_text(shares[-1]) if shares else "nothing"
            raise InputError(
                f"the cumulative share must end at 1 or 100, not at {last}; is the file cut short?"
            )
    if in_packets and not unit and (sizes[-1] > _MOST_PACKETS or len(middles) > 1):
        raise InputError(
            "pFabric's three columns count packets, but this file is unlike its files and may count bytes: "
            "say which in a first line, `# bytes` or `# packets`"
        )
    if len(shares) > 1 and shares[0] == shares[-1]:
        raise InputError("the cumulative share never rises; is a column missing?")
    fractions = (0.0, *(share / shares[-1] for share in shares))
    cdf = SizeCdf((sizes[0], *sizes), fractions, in_packets)
    if stated_mean is not None:
        scale = PACKET_BYTES if in_packets else parse_size(f"1{unit}")
        cdf = _with_mean(cdf, stated_mean * scale)
    if cdf.mean < 1:
        raise InputError("the mean size is below a byte: name the unit in a first line, such as `# MB`")
    return cdf


def _stated_unit(text: str, lines_above: int) -> str:
    above = [line for _, line in zip(range(lines_above), lines(text), strict=False)]
    return next((match[1] for line in reversed(above) if (match := _UNIT.search(line))), "")


def _with_mean(linear: SizeCdf, mean: float) -> SizeCdf:
    """Some generators draw only the listed sizes. A stated mean shows whether this file's did."""
    sizes = tuple(size for size in linear.sizes[1:] for _ in range(2))
    steps = SizeCdf(
        sizes, tuple(end for ends in pairwise(linear.fractions) for end in ends), linear.in_packets
    )
    best = min(linear, steps, key=lambda cdf: abs(cdf.mean - mean))
    if not abs(best.mean - mean) <= 0.05 * best.mean:
        raise InputError(
            f"a first line with one number gives the mean, but the rows' is {format_size(best.mean)}: "
            "complete that line or remove it"
        )
    return best
