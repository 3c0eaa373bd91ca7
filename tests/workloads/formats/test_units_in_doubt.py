"""Times from a clock, and sizes that lack their unit."""

import json
import math

import pytest
from workload_samples import read

from cofair.cli.main import run
from cofair.scheduler.support.errors import InputError
from cofair.workloads import from_document

NOW = 1_750_000_000


def table(columns, *rows):
    return f"coflow,src,dst,size,{columns}\n" + "".join(f"c{n},0,1,4MB,{row}\n" for n, row in enumerate(rows))


def document(*times):
    flows = [{"src": 0, "dst": 1, "size": 1}]
    return [{"id": str(n), "flows": flows, **fields} for n, fields in enumerate(times)]


@pytest.mark.parametrize(("unit", "name"), [(10**3, "milli"), (10**6, "micro"), (10**9, "nano")])
def test_unix_times_in_a_smaller_unit_become_seconds(unit, name):
    first, second = NOW * unit, NOW * unit + unit // 4
    rows = table("start,deadline", f"{first},{first + 3 * unit}", f"{second},")
    fields = json.dumps(document({"release": first, "deadline": first + 3 * unit}, {"release": second}))
    for text in (rows, fields):
        warnings = []
        workload = read(text, warnings)
        assert workload.release.tolist() == pytest.approx([0, 0.25], abs=1e-6)
        assert workload.deadline.tolist() == [3, math.inf]
        assert f"Unix times in {name}seconds" in warnings[-1]


@pytest.mark.parametrize(
    ("columns", "rows", "deadlines", "warning"),
    [
        ("start,deadline", [f"{NOW},{NOW + 5}", f"{NOW + 1},{NOW + 1}.01"], [5, 0.01], "are Unix times"),
        ("start,deadline", [f"{NOW},{NOW + 5}", f"{NOW + 1},2"], [5, 2], "are Unix times"),
        ("start_ms,deadline", [f"{NOW}000,{NOW}250"], [0.25], "are Unix times"),
        ("start,deadline", [f"{NOW},5"], [5], None),
        ("start,relative deadline", [f"{NOW},{NOW + 5}"], [NOW + 5], None),
        ("start,absolute deadline", ["100,105", "200,200.1"], [5, 0.1], None),
        ("start,deadline", ["100,105", "200,200.1"], [105, 200.1], "look like times on a clock"),
        ("start,deadline", [f"0,{NOW}"], [NOW], "look like times on a clock"),
        ("start,deadline", ["1,50", "2,3"], [50, 3], None),
        ("start,deadline", [",5", f"{NOW},5"], [5, 5], "decades earlier: 'c0'"),
    ],
)
def test_a_deadline_on_the_clock_is_counted_from_its_release(columns, rows, deadlines, warning):
    warnings = []
    assert read(table(columns, *rows), warnings).deadline.tolist() == deadlines
    assert [warning in one for one in warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([f"{NOW},{NOW - 1}"], "is before its release"),
        ([f"{NOW}000,500"], "the unit of the deadline 500 is in doubt"),
        ([f"{NOW}000,", f"{NOW},"], "put all on one clock"),
        ([f"0,{NOW}000000"], "a deadline in seconds must be"),
    ],
)
def test_times_that_stay_in_doubt_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read(table("start,deadline", *rows))


def test_a_stated_unit_and_a_saved_result_are_believed():
    assert read(table("start (s)", f"{NOW}000")).release.tolist() == [NOW * 1000]
    assert from_document(document({"release": NOW * 1000})).release.tolist() == [NOW * 1000]


@pytest.mark.parametrize(
    ("text", "flags", "is_warned"),
    [
        ("coflow,src,dst,size\na,0,1,12\nb,0,1,640\n", [], True),
        ("coflow,src,dst,size\na,0,1,1.5\nb,0,1,0.25\nc,0,1,4000\n", ["--rate", "10Gbit"], True),
        (json.dumps(document({})), [], True),
        ("coflow,src,dst,size\na,0,1,12\n", ["--rate", "1B/s"], False),
        (json.dumps({"rate": "1B/s", "coflows": document({})}), [], False),
        ("coflow,src,dst,bytes\na,0,1,12\n", [], False),
        ("coflow,src,dst,size\na,0,1,12B\n", [], False),
        ("coflow,src,dst,size\na,0,1,12\nb,0,1,4000000\n", [], False),
    ],
)
def test_sizes_that_seem_to_lack_their_unit_get_a_warning(tmp_path, capsys, text, flags, is_warned):
    (tmp_path / "w").write_text(text)
    assert run(["simulate", str(tmp_path / "w"), "--schedulers", "fair", *flags]) == 0
    assert ("`size (MB)`" in " ".join(capsys.readouterr().err.split())) == is_warned
