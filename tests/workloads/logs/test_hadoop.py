"""Hadoop's job histories."""

import io
import json

import fastavro
import pytest
from workload_samples import HADOOP, content, hadoop_attempt, hadoop_events, hadoop_history, read

from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload

MAPS = [*hadoop_attempt("m0", "a", 300, 0, 900), *hadoop_attempt("m1", "b", 100, 0, 2000)]
EARLY_REDUCER = hadoop_attempt("r0", "c", 400, 1000, 2500)


def flows(workload, row=0):
    names = workload.fabric.names
    return {(names[src], names[dst]): size for src, dst, size in workload.coflow(row).flows}


def test_reducers_fetch_in_proportion_and_what_stays_on_a_host_is_left_out():
    warnings = []
    workload = read(HADOOP, warnings)
    assert (workload.ids, workload.jobs) == (("job_1",), None)
    assert flows(workload) == {("b", "a"): 20, ("a", "c"): 240, ("b", "c"): 80}
    assert "left out 60B that reducers fetched from their own hosts" in warnings[0]


def test_only_the_attempt_that_counted_is_read():
    rerun = hadoop_attempt("m0", "d", 300, 0, 1500, attempt=1)
    twin = hadoop_attempt("r0", "e", 400, 1000, 2600, attempt=1)
    lost = [("MAP_ATTEMPT_KILLED", {"attemptId": "m0_0"}), ("REDUCE_ATTEMPT_KILLED", {"attemptId": "r0_1"})]
    warnings = []
    workload = read(hadoop_history(hadoop_events(1, [*MAPS, *rerun, *EARLY_REDUCER, *twin, *lost])), warnings)
    assert flows(workload) == {("d", "c"): 300, ("b", "c"): 100}
    assert "400B fetched by reducers that failed or ran twice" in warnings[0]


def test_a_workflow_is_a_job_through_nodes_that_shuffle_nothing(tmp_path):
    """`move` is no MapReduce job, and `filter` has no reducers."""
    edges = r'"q\.1"="move,other" "move"="filter" "filter"="last" '
    folder = tmp_path / "2026" / "01" / "02" / "000000"
    folder.mkdir(parents=True)
    for number, node in enumerate(("q.1", "filter", "last", "")):
        attempts = MAPS + EARLY_REDUCER * (node != "filter")
        events = hadoop_events(number, attempts, at=10_000 * number, workflow=("w", node, edges) * bool(node))
        (folder / f"job_{number}.jhist").write_text(hadoop_history(events))
    assert read_workload(tmp_path).release.tolist() == [0, 20, 30]
    stages = read_workload(tmp_path, stages=True).coflows()
    assert [(one.id, one.job, one.release, one.after, one.compute) for one in stages] == [
        ("job_0", "w", 0, (), 2),
        ("job_2", "w", 0, ("job_0",), 19.5),
        ("job_3", "job_3", 30, (), 2),
    ]
    (tmp_path / "copy.jhist").write_text(hadoop_history(events))
    with pytest.raises(InputError, match="a second history of 'job_3'"):
        read_workload(tmp_path)


def avro_type(value, name):
    if isinstance(value, dict):
        fields = [{"name": key, "type": avro_type(item, f"{name}_{key}")} for key, item in value.items()]
        return {"type": "record", "name": name, "fields": fields}
    if isinstance(value, list):
        return {"type": "array", "items": avro_type(value[0], name)}
    return "string" if isinstance(value, str) else "long"


def test_the_binary_encoding_reads_the_same_and_may_be_cut_or_joined():
    def binary(events):
        records = [avro_type(fields, kind) for kind, fields in dict(events).items()]
        schema = avro_type({"type": ""}, "Event")
        schema["fields"].append({"name": "event", "type": records})
        stream = io.BytesIO()
        stream.write(f"Avro-Binary\n{json.dumps(schema)}\n".encode())
        for kind, fields in events:
            fastavro.schemaless_writer(stream, schema, {"type": kind, "event": (kind, fields)})
        return stream.getvalue()

    one, two = (hadoop_events(number, MAPS + EARLY_REDUCER) for number in (1, 2))
    assert content(read(binary(one) + binary(two))) == content(
        read(hadoop_history(one) + hadoop_history(two))
    )
    for cut in (binary(one)[:-3], hadoop_history(one)[:-9]):
        warnings = []
        assert read(cut, warnings).volume.tolist() == [400]
        assert "cut short" in warnings[0] and "history is not whole: 'job_1'" in warnings[1]
    with pytest.raises(InputError, match="byte 0: this is not Avro"):
        read(binary(one).replace(b"record", b"rubble"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (hadoop_history(hadoop_events(1, MAPS)), "no reducer that finished fetched from another host"),
        (hadoop_history(hadoop_events(1, EARLY_REDUCER)), "400B whose mappers are not in the history"),
        (HADOOP.replace('"hostname"', '"host"'), "line 7: this Hadoop event has no 'hostname'"),
        (HADOOP.replace('"MAP_ATTEMPT_STARTED"', "oops"), "line 5: this is not a Hadoop event"),
    ],
)
def test_refuses_and_names_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
