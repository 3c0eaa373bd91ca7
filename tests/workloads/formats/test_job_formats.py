"""Jobs in CSV and JSON."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from workload_samples import CSV, STAGES, content, read

from cofair.scheduler import Coflow, Flow, Workload
from cofair.scheduler.support.errors import InputError
from cofair.workloads import from_document, to_document
from cofair.workloads.files import format_workload

HEADER = "job,stage,src,dst,size,after,compute,release\n"


def graph(workload):
    return {one.id: (one.job, one.release, one.after, one.compute) for one in workload.coflows()}


def test_a_stage_is_named_within_its_job_and_a_release_need_be_on_one_row():
    warnings = []
    assert graph(read(STAGES, warnings)) == {
        "etl/scan": ("etl", 2, (), 0),
        "etl/sum": ("etl", 2, ("etl/scan", "etl/look up"), 0.25),
        "etl/look up": ("etl", 2, (), 1.5),
        "log/scan": ("log", 0, (), 0),
        "log/save": ("log", 0, ("log/scan",), 0),
    }
    assert not warnings


@pytest.mark.parametrize("after", ["a b", "a;b", " b ;  a ;", "a b a"])
def test_parents_are_separated_by_spaces_or_semicolons(after):
    workload = read(f"job,coflow,src,dst,size,after\nj,a,0,1,1,\nj,b,0,1,1,\nj,c,0,1,1,{after}\n")
    assert sorted(workload.coflow(2).after) == ["a", "b"]


def test_columns_that_meant_something_else_still_do():
    for header, unused in (("job,id", "id"), ("coflow,stage", "stage"), ("name,stage", "stage")):
        warnings = []
        workload = read(f"{header},src,dst,size\na,1,0,1,5\na,2,1,0,5\n", warnings)
        assert (workload.ids, workload.jobs) == (("a",), None)
        assert f"not used: '{unused}'" in warnings[0]


def test_a_coflow_with_no_job_is_its_own_and_compute_takes_a_unit():
    text = "Job ID;Coflow;src;dst;size;Compute (ms)\n;a;0;1;5;2,5\nj;b;0;1;5;1s\n;b;1;0;5;\n"
    assert graph(read(text)) == {"a": ("a", 0, (), 0.0025), "b": ("j", 0, (), 1)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "j,a,0,1,1,b,,\nj,b,0,1,1,a,,", "job 'j' has a cycle: 'j/a' after 'j/b' after 'j/a'"),
        (HEADER + "j,a,0,1,1,,,\nk,b,0,1,1,a,,", "line 3: 'k/b' comes after 'a', which is not a stage of"),
        (HEADER + 'j,a,0,1,1,,,\nj,b,0,1,1,"a,a",,', "separate stages by spaces or semicolons"),
        (HEADER + "j,a,0,1,1,,,1\nj,b,0,1,1,a,,2", "line 3: job 'j' has two arrivals: 'j/b' .* 1 on line 2"),
        (
            HEADER + "j,a,0,1,1,,1,\nj,a,1,0,1,,2,",
            "line 3: coflow 'j/a' has the compute 2 here and 1 on line 2",
        ),
        (HEADER + "j,a,0,1,1,,,\nj,b,0,1,1,a,,\nj,b,0,1,1,b,,", "line 4: 'j/b' .* others on line 3"),
        (HEADER + "j,a,0,1,1,,-1,", "line 2: compute: a time cannot be negative"),
        (HEADER + "j,a,0,1,1,,,\n,b,0,1,1,,,", "line 3: the job is empty"),
        (HEADER + "j,,0,1,1,,,", "line 2: the stage is empty"),
        (HEADER + "j/a,b,0,1,1,,,\nj,a/b,0,1,1,,,", "line 3: coflow 'j/a/b' has the job 'j' here"),
        (HEADER + "j,a,0,1,1,,,\nj,b,0,1,2,,,\nj,Total,0,2,3,,,", "line 4: 'j/Total' holds the sum"),
        (HEADER + "j,a,0,1,1,,500,1700000000000", "the unit of `compute` is in doubt"),
        ("job,coflow,src,dst,size\nj,a,0,1,1\nk,a,0,1,1", "line 3: .* call the column `stage`"),
        ("job,coflow,src,dst,size,after\nj,a,0,1,1,\n,b,0,1,1,a", "line 3: .* both need the same `job`"),
        ("job,src,dst,size,after\na,0,1,1,", "line 1: .* needs a 'stage' column"),
        ("coflow,src,dst,size,after\na,0,1,1,", "line 1: .* needs a 'job' column"),
        ("stage,src,dst,size\na,0,1,1", "line 1: .* add a 'job' column"),
        (
            "job,stage,src,dst,size,compute,absolute deadline\nj,a,0,1,1,2,9",
            "give the seconds from that release",
        ),
    ],
)
def test_refuses_and_names_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_stage_with_nothing_to_send_is_bridged():
    warnings = []
    workload = read(HEADER + "j,a,0,1,5,,,\nj,b,0,1,0,a,2,\nj,c,0,1,5,b,1,\nj,d,0,1,0,c,4,", warnings)
    assert graph(workload) == {"j/a": ("j", 0, (), 0), "j/c": ("j", 0, ("j/a",), 3)}
    assert "'j/b', 'j/d'. The stages after them wait" in warnings[0] and "computing time" in warnings[0]


def test_json_has_format_3_only_with_jobs_and_checks_the_fields():
    assert [to_document(read(text))["format"] for text in (CSV, STAGES)] == [1, 3]
    flows = [{"src": 0, "dst": 1, "size": 5}]
    first = {"id": 1, "job": 7, "release": 3, "flows": flows}
    second = {"id": 2, "job": 7, "after": [1], "compute": "20ms", "flows": flows}
    assert graph(read(json.dumps([first, second])))["2"] == ("7", 3, ("1",), 0.02)
    for wrong, message in (
        ({"after": "1"}, r"coflows\[1\]: 'after' must be a list"),
        ({"after": [9]}, "comes after '9', which is not in the workload"),
        ({"job": 8}, "only within its own job"),
        ({"job": " "}, "the job is empty"),
        ({"release": 0}, "job '7' has two arrivals"),
        ({"compute": -1}, "a computing time in seconds must be"),
    ):
        with pytest.raises(InputError, match=message):
            from_document([first, second | wrong])


letters = st.sampled_from("ab/e'\"=#,;\\ \t\n\u00a0\x1b-") | st.sampled_from(["e'\\u0041'", "\\u0020"])
names = st.lists(letters, min_size=1, max_size=4).map("".join).filter(str.strip)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(ids=st.lists(names, min_size=2, max_size=5, unique=True), job=names, compute=st.floats(0, 1e6))
def test_any_names_round_trip(ids, job, compute):
    stages = [Coflow(id, [Flow(0, 1, 5.0)], 1.5, 1, None, job, ids[:n], compute) for n, id in enumerate(ids)]
    workload = Workload.from_coflows(stages)
    for format in ("csv", "json"):
        assert content(read("".join(format_workload(workload, format, pytest.fail)))) == content(workload)
    assert content(from_document(to_document(workload))) == content(workload)


@pytest.mark.parametrize("format", ["facebook", "sincronia", "coflowlib"])
def test_a_format_without_jobs_refuses_them(format):
    with pytest.raises(InputError, match="holds no jobs"):
        format_workload(read(STAGES), format, pytest.fail)


def test_stages_are_refused_for_a_file_that_has_none():
    assert read(STAGES, stages=True).jobs
    with pytest.raises(InputError, match="no stages to keep"):
        read(CSV, stages=True)
