"""Deadlines in files: read, refused, written, cut and drawn."""

import json
from math import inf

import numpy as np
import pytest
from workload_samples import COFLOWLIB, read

from cofair.scheduler import InputError
from cofair.workloads import cut, mapreduce, to_document, with_deadlines
from cofair.workloads.files import format_workload

CSV = """\
coflow,src,dst,size,release,deadline
1,0,1,4MB,1600000000.25,100ms
1,1,1,2MB,1600000000.25,
2,0,0,1MB,1600000001,
3,1,0,125MB,1600000002,1.5
"""


def written(workload, format, warnings=None):
    return "".join(format_workload(workload, format, (warnings if warnings is not None else []).append))


@pytest.mark.parametrize("format", ["csv", "json", "coflowlib"])
def test_a_format_keeps_deadlines_exactly(format):
    assert read(written(read(CSV), format)).deadline.tolist() == [0.1, inf, 1.5]
    assert read(written(with_deadlines(read(CSV), "none"), format)).deadline is None


def test_only_a_file_with_deadlines_is_written_in_a_new_way():
    plain = with_deadlines(read(CSV), "none")
    assert "deadline" not in written(plain, "csv") + written(plain, "json")
    assert [json.loads(written(one, "json"))["format"] for one in (plain, read(CSV))] == [1, 2]
    assert to_document(read(CSV)) == json.loads(written(read(CSV), "json"))


def test_coflowlib_counts_deadlines_from_time_zero():
    assert read(COFLOWLIB).deadline.tolist() == [1.5, 5]
    assert "\n2 3 4 9 1\n" in written(read(COFLOWLIB), "coflowlib")


def test_a_unit_in_the_header_and_decimal_commas():
    assert read("job;src;dst;size;Deadline (ms)\na;0;1;5;2,5\n").deadline.tolist() == [0.0025]


def test_a_loss_and_a_deadline_of_zero_are_warned_of():
    warnings = []
    written(read(CSV), "sincronia", warnings)
    written(read("coflow,src,dst,size,deadline\n1,0,1,5,0\n", warnings), "coflowlib", warnings)
    for warning, words in zip(warnings, ("holds no deadlines", "0 cannot be met", "are lost"), strict=True):
        assert words in warning


def as_json(deadline):
    return f'[{{"id": "a", "deadline": {deadline}, "flows": [{{"src": 0, "dst": 1, "size": 1}}]}}]'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((CSV.replace("1.5", bad), "line 5: .*deadline") for bad in ("-1", "soon", "nan", "inf", "1e99")),
        (CSV.replace(",\n", ",0.2\n", 1), "line 3: coflow '1' has the deadline 0.2 here and 0.1 on line 2"),
        *((as_json(bad), r"coflows\[0\].deadline: ") for bad in ("-1", '"soon"', "NaN", "true", "[1]")),
        *((COFLOWLIB.replace("9.0", bad), "line 8: the deadline") for bad in ("-1", "3", "nan", "soon")),
    ],
)
def test_a_wrong_deadline_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_cuts_keep_each_deadline_with_its_coflow():
    assert cut(read(CSV), min_size=2e6, merge=True, load=0.5).deadline.tolist() == [0.1, 1.5]
    assert cut(read(CSV), max_size=1e6).deadline is None
    said = []
    cut(read("coflow,src,dst,size,deadline\na,0,0,125MB,1\na,1,1,125MB,1\n"), ports=1, warn=said.append)
    assert "1 coflow can no longer be in time" in said[-1]


def test_drawn_deadlines_are_seeded_multiples_of_the_isolation_time():
    jobs = mapreduce(coflows=300)
    multiples = with_deadlines(jobs, "1:3").deadline / jobs.isolation
    assert 1 <= multiples.min() < 1.05 and 2.95 < multiples.max() <= 3
    assert with_deadlines(jobs, 2).deadline == pytest.approx(2 * jobs.isolation)
    assert not np.allclose(with_deadlines(jobs, "1:3", seed=1).deadline, multiples * jobs.isolation)
    assert with_deadlines(jobs, "1:4").deadline[0] == 2.0478110244  # the same in every release
    for wrong in ("0.5", "2:1", "1:", "nan", "1:2:3"):
        with pytest.raises(InputError):
            with_deadlines(jobs, wrong)
