"""The distributions of size that the generators draw from: by name, or from a file."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable

from ..scheduler.support.errors import InputError
from ..scheduler.support.units import format_size, quoted
from .draws import Draws
from .formats.size_cdf import PACKET_BYTES, SizeCdf, read_size_cdf
from .reading.limits import SIZE, Range
from .reading.source import read_text
from .reading.text import Warn

Volumes = str | os.PathLike[str]

_MEAN_SIZE = Range("mean size", 1e-3, 1e15, may_be_zero=False)
# With the default and the range of each one's parameter. At a shape of 1, Pareto's has no mean.
_PARAMETERS = {
    "shifted": None,
    "exponential": None,
    "pareto": (1.5, Range("Pareto shape", 1.01, 100, may_be_zero=False)),
    "lognormal": (1.0, Range("lognormal sigma", 0.01, 5, may_be_zero=False)),
}


class _Unstated(float):
    """A default that can be told from the same number given on purpose."""


USUAL_MEAN: float = _Unstated(10e6)


class SizeFile(str):
    """A file's name and a hash of its distribution, which is how a study records it.

    It carries the distribution along, since a worker may not have the file.
    """

    path: str
    cdf: SizeCdf
    doubt: str = ""  # about its unit, for a caller that could not be told as it was read


def names_a_file(text: str) -> bool:
    return text.partition(":")[0] not in _PARAMETERS


def parse_volumes(volumes: Volumes, tell: Warn = lambda message: None) -> str:
    """A checked name, or a `SizeFile`. `tell` hears how a file was read."""
    if isinstance(volumes, SizeFile):
        return volumes
    if isinstance(volumes, str) and not names_a_file(volumes):
        _parameter(volumes)
        return volumes
    path = os.fspath(volumes) if isinstance(volumes, str | os.PathLike) else ""
    if not os.path.exists(path.partition(".zip:")[0] + ".zip" * (".zip:" in path)):
        raise InputError(
            "volumes must be shifted, exponential, pareto[:SHAPE], lognormal[:SIGMA] or a file, and there "
            f"is no file {quoted(path or volumes)}"
        )

    def tell_with_name(message: str) -> None:
        tell(f"{path}: {message}")

    try:
        cdf = read_size_cdf(read_text(path, tell_with_name))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    digest = hashlib.sha256(repr((cdf.sizes, cdf.fractions, cdf.in_packets)).encode()).hexdigest()
    file = SizeFile(f"{os.path.basename(path)} (sha256 {digest[:16]})")
    file.path, file.cdf = path, cdf
    unit = f" in packets of {PACKET_BYTES:,} bytes," if cdf.in_packets else ""
    largest = format_size(cdf.sizes[-1] * (PACKET_BYTES if cdf.in_packets else 1))
    reading = f"read as sizes{unit} up to {largest}, with a mean of {format_size(cdf.mean)}"
    tell_with_name(reading)
    if not cdf.in_packets and cdf.sizes[-1] < 1e6:  # Such files count packets as often as bytes.
        advice = "if that is too small, name the unit in a first line, such as `# packets` or `# kB`"
        tell_with_name(advice)
        file.doubt = f"{path}: {reading}; {advice}"
    return file


def _parameter(text: str) -> float:
    name, colon, number = text.partition(":")
    known = _PARAMETERS[name]
    if not colon:
        return known[0] if known else 0.0
    if not known:
        raise InputError(f"the volumes {name!r} take no number")
    try:
        value = float(number)
    except ValueError:
        raise InputError(f"{quoted(number)} is not a {known[1].name}: write {name}:{known[0]:g}") from None
    return known[1].check(value)


def sizes(draws: Draws, volumes: Volumes, mean_size: float) -> Callable[[float], float]:
    """A function that draws a size, and gives the share of it that it is asked for."""
    volumes = parse_volumes(volumes)
    if isinstance(volumes, SizeFile) and isinstance(mean_size, _Unstated):
        cdf = volumes.cdf
        return lambda share: float(max(round(share * cdf.size_at(draws.uniform())), 1))
    draw = _with_mean_1(draws, volumes)
    decimals = 7 - math.floor(math.log10(_MEAN_SIZE.check(mean_size)))  # whole bytes at the usual 10 MB
    return lambda share: SIZE.check(max(round(share * mean_size * draw(), decimals), 10.0**-decimals))


def _with_mean_1(draws: Draws, volumes: str) -> Callable[[], float]:
    if isinstance(volumes, SizeFile):
        cdf = volumes.cdf
        return lambda: cdf.size_at(draws.uniform()) / cdf.mean
    value = _parameter(volumes)
    return {
        # The paper asks for an exponential with mean 10 and deviation 3. Only a shifted one has both.
        "shifted": lambda: 0.7 + 0.3 * draws.exponential(),
        "exponential": draws.exponential,
        "pareto": lambda: (value - 1) / value * math.exp(draws.exponential() / value),
        "lognormal": lambda: math.exp(value * draws.normal() - value**2 / 2),
    }[volumes.partition(":")[0]]
