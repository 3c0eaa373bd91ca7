import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cofair.scheduler.support.errors import InputError
from cofair.scheduler.support.units import (
    format_limit,
    format_rate,
    format_size,
    parse_rate,
    parse_size,
    parse_time,
)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_size, "1500", 1500),
        (parse_size, "0.5", 0.5),
        (parse_size, "1.1MB", 1_100_000),
        (parse_size, " 2 MiB ", 2 * 2**20),
        (parse_size, "4mb", 4e6),
        (parse_size, "4.00E+06", 4e6),
        (parse_size, "3 bytes", 3),
        (parse_rate, "20Mbit", 2.5e6),
        (parse_rate, "1Gibit", 2**27),
        (parse_rate, "125MB/s", 125e6),
        (parse_rate, "10Gbps", 1.25e9),
        (parse_rate, "8 mbit/s", 1e6),
        (parse_rate, "1B/s", 1),
        (parse_time, "1.5", 1.5),
        (parse_time, "2289ms", 2.289),
        (parse_time, "10min", 600),
    ],
)
def test_parses(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_size, "-1", "negative"),
        (parse_size, "nan", "not a size"),
        (parse_size, "1e999", "too large"),
        (parse_size, "1e-999", "too small"),
        (parse_size, "4M", "no known unit"),
        (parse_size, "4Mb", "bits or bytes"),
        (parse_size, "4Mbit", "no known unit"),
        (parse_rate, "1000", "needs a unit"),
        (parse_rate, "10M", "no known unit"),
        (parse_rate, "10MB", "a size, not a rate"),
        (parse_rate, "10mbps", "bits or bytes"),
        (parse_rate, "0Mbit", "above 0"),
        (parse_time, "3 weeks", "no known unit"),
    ],
)
def test_refuses(parse, text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


def test_formats():
    assert [format_size(size) for size in (0, 999, 999_999, 1.5e6)] == ["0B", "999B", "1MB", "1.5MB"]
    assert [format_rate(rate) for rate in (1, 2.5e6, 125e6, 2**27)] == ["1B/s", "20Mbit", "1Gbit", "1Gibit"]


def test_a_limit_is_rounded_to_its_feasible_side_but_not_for_float_noise():
    assert format_limit(4 / 3, up=True) == "1.333334"
    assert format_limit(2 / 3, up=False) == "0.6666666"
    assert format_limit(2.5000000000000004, up=True) == "2.5"


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-12, 1e18))
def test_an_exact_rate_reads_back(rate):
    assert parse_rate(format_rate(rate, exact=True)) == rate
