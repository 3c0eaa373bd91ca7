"""Sizes, rates and times as people write them. `MB` is 10^6 bytes and `MiB` is 2^20."""

from __future__ import annotations

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from .errors import InputError

_PREFIXES = {"": 1} | {
    letter + binary: base**power
    for power, letter in enumerate("kmgtp", start=1)
    for binary, base in (("", 1000), ("i", 1024))
}
_SECONDS = {
    name: Decimal(seconds)
    for seconds, names in (
        ("1e-9", ["ns"]),
        ("1e-6", ["us", "µs", "μs"]),
        ("1e-3", ["ms", "msec", "millis", "milliseconds"]),
        ("1", ["", "s", "sec", "secs", "second", "seconds"]),
        ("60", ["min", "minutes"]),
        ("3600", ["h", "hours"]),
    )
    for name in names
}
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*([^\d.,]*)")
_SIZE_UNIT = re.compile(r"([kmgtp]i?)?(b|bytes?)", re.IGNORECASE)
_RATE_UNIT = re.compile(r"([kmgtp]i?)?(bits?|bytes?|b)(/s|/sec|ps)?", re.IGNORECASE)


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _split(text: str, kind: str, examples: str) -> tuple[Decimal, str]:
    # Decimal keeps 1.1MB at 1,100,000 bytes exactly, where floats would give 1,100,000.0000000002.
    match = _QUANTITY.fullmatch(text.strip()) if len(text) <= 400 else None
    if not match:
        raise InputError(f"{quoted(text)} is not a {kind}: write it like {examples}")
    number = Decimal(match[1])
    if number < 0:
        raise InputError(f"a {kind} cannot be negative, and {quoted(text)} is")
    return abs(number), match[2]


def _finite(number: Decimal, text: str) -> float:
    value = float(number)
    if not math.isfinite(value) or (number and not value):
        raise InputError(f"{quoted(text)} is too {'large' if value else 'small'}")
    return value


def parse_size(text: str) -> float:
    """Bytes, from `1500`, `4MB` or `2.5 GiB`."""
    examples = "1500, 4MB or 2.5GiB"
    number, unit = _split(text, "size", examples)
    match = _SIZE_UNIT.fullmatch(unit or "B")
    if not match or not unit.isascii():
        raise InputError(f"{quoted(text)} has no known unit of size: write it like {examples}")
    prefix = match[1] or ""
    # `mb` is a careless MB, but somebody who writes `Mb` may well mean megabits.
    if match[2] == "b" and prefix[:1].isupper():
        raise InputError(f"{quoted(text)} could be bits or bytes: sizes are bytes, so write {prefix}B")
    return _finite(number * _PREFIXES[prefix.lower()], text)


def parse_rate(text: str) -> float:
    """Bytes per second, from `20Mbit`, `1Gibit`, `10Gbps` or `125MB/s`. A bare number is refused."""
    examples = "20Mbit, 1Gibit or 125MB/s"
    number, unit = _split(text, "rate", examples)
    if not unit:
        raise InputError(f"the rate {quoted(text)} needs a unit, as in {examples}")
    match = _RATE_UNIT.fullmatch(unit)
    if not match or not unit.isascii():
        raise InputError(f"{quoted(text)} has no known unit of rate: write it like {examples}")
    prefix, base, per_second = match[1] or "", match[2], match[3]
    in_bits = base.lower().startswith("bit") or base == "b"
    if not per_second and not base.lower().startswith("bit"):
        raise InputError(f"{quoted(text)} is a size, not a rate: write it like {examples}")
    # tc reads `mbps` as megabytes and everybody else as megabits; in capitals the b says nothing either.
    if unit in ("bps", "mbps", "gbps", "tbps", "mb/s", "gb/s") or per_second in ("PS", "/S"):
        raise InputError(f"{quoted(text)} could be bits or bytes: write it like {examples}")
    if not number:
        raise InputError(f"a rate must be above 0, not {quoted(text)}")
    return _finite(number * _PREFIXES[prefix.lower()] / (8 if in_bits else 1), text)


def parse_time(text: str) -> float:
    """Seconds, from `1.5`, `200ms` or `10min`."""
    examples = "1.5 (seconds), 200ms or 10min"
    number, unit = _split(text, "time", examples)
    if unit.lower() not in _SECONDS:
        raise InputError(f"{quoted(text)} has no known unit of time: write it like {examples}")
    return _finite(number * _SECONDS[unit.lower()], text)


def _with_prefix(value: float, unit: str) -> str:
    value = float(f"{value:.4g}")
    for prefix in ("", "k", "M", "G", "T"):
        if value < 1000:
            return f"{value:.4g}{prefix}{unit}"
        value /= 1000
    return f"{value:.4g}P{unit}"


def format_size(size: float) -> str:
    """Bytes to four digits, such as `1.5MB`."""
    return _with_prefix(size, "B")


def format_rate(rate: float, *, exact: bool = False) -> str:
    """Bytes per second to four digits, such as `20Mbit`. With `exact`, `parse_rate` gives `rate` back."""
    if rate < 1000:  # the paper's normalised units
        text = f"{rate:.4g}B/s"
    elif rate % 2**27 == 0 and rate < 2**37:
        text = f"{rate / 2**27:.4g}Gibit"
    else:
        text = _with_prefix(rate * 8, "bit")
    if exact and parse_rate(text) != rate:
        return f"{float(rate)!r}".removesuffix(".0") + "B/s"
    return text


def format_limit(value: float, *, up: bool) -> str:
    """Seven digits, rounded to the feasible side, so that they can be pasted into the next command."""
    rounding = Context(prec=7, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(rounding.plus(Decimal(f'{value:.11g}'))):.7g}"
