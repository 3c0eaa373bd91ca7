import json
import random
import zipfile

import pytest
from workload_samples import SPARK, content, read, spark_job, spark_log, spark_stage, spark_task

from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload

try:
    from compression import zstd
except ImportError:
    from backports import zstd

MAP = [spark_stage(0, [0, 1], tasks=2), spark_task(0, 0, "a", wrote=100), spark_task(0, 1, "b", wrote=300)]


def shuffles(text, warnings=None):
    workload = read(text, warnings)
    host = workload.fabric.names
    return {
        coflow.id: (coflow.release, {host[src] + host[dst]: size for src, dst, size in coflow.flows})
        for coflow in workload.coflows()
    }


def test_a_host_fetches_from_the_others_by_what_they_wrote():
    warnings = []
    assert shuffles(SPARK, warnings) == {
        "stage-1": (0, {"ba": 180, "ca": 60, "ac": 25, "bc": 75}),
        "stage-2": (2.5, {"ab": 30, "cb": 10}),
    }
    (assumed,) = warnings
    assert "at its submission" in assumed


def test_flows_are_whole_bytes_that_add_up_to_what_was_fetched():
    rng = random.Random(0)
    wrote, fetched = ([rng.randrange(1, 10**12) for _ in range(7)] for _ in range(2))
    events = [spark_stage(0, [0]), spark_stage(1, [1], reads=[0], at=1)]
    for index, host in enumerate("abcdefg"):
        events += [spark_task(0, index, host, wrote=wrote[index]), spark_task(1, index, host, fetched[index])]
    workload = read(spark_log(events))
    assert (workload.size % 1 == 0).all()
    assert [workload.size[workload.dst == port].sum() for port in range(7)] == fetched


def test_a_skipped_parent_has_the_mappers_of_the_stages_that_wrote_its_rdd():
    """Job 2 numbers the parent 2 and skips it. By job 3 partition 1 is lost, and stage 4 writes it again."""
    events = [
        *MAP,
        spark_stage(3, [3], reads=[1], at=10),
        spark_task(3, 0, "d", 40),
        spark_stage(4, [0, 1], at=20),
        spark_task(4, 0, "c", wrote=300, partition=1),
        spark_stage(5, [4], reads=[1], at=30),
        spark_task(5, 0, "d", 40),
    ]
    expected = {"stage-3": (0, {"ad": 10, "bd": 30}), "stage-5": (0.02, {"ad": 10, "cd": 30})}
    assert shuffles(spark_log(events)) == shuffles(spark_log(events[::-1])) == expected


def shuffled_twice():
    """RDD 1 is shuffled into RDD 2 by stage 0 on host a, and into RDD 3 by stage 2 on host b."""
    return [
        spark_stage(0, [0, 1], after=[]),
        spark_stage(2, [0, 1], after=[], at=1),
        spark_task(0, 0, "a", wrote=100),
        spark_task(2, 0, "b", wrote=100),
        spark_stage(1, [2], reads=[1], after=[0], at=10),
        spark_stage(3, [3], reads=[1], after=[2], at=10),
        spark_task(1, 0, "c", 10),
        spark_task(3, 0, "c", 30),
    ]


@pytest.mark.parametrize(("rdd", "flow", "is_a_guess"), [(2, "ad", False), (3, "bd", False), (9, "bd", True)])
def test_two_shuffles_of_one_rdd_keep_their_own_mappers(rdd, flow, is_a_guess):
    reader, warnings = spark_stage(5, [rdd], reads=[1], after=[4], at=20), []
    again = [spark_job(spark_stage(4, [0, 1]), reader), reader, spark_task(5, 0, "d", 50)]
    assert shuffles(spark_log(shuffled_twice() + again), warnings) == {
        "stage-1": (0, {"ac": 10}),
        "stage-3": (0, {"bc": 30}),
        "stage-5": (0.01, {flow: 50}),
    }
    assert [one.endswith("the last: 'stage-5'") for one in warnings[:-1]] == [True] * is_a_guess


def test_a_lost_output_is_written_again_in_its_own_shuffle_only():
    events = [*shuffled_twice(), spark_stage(4, [0, 1], at=20), spark_task(4, 0, "e", wrote=100)]
    events += [spark_stage(5, [2], reads=[1], after=[4], at=30), spark_task(5, 0, "d", 50)]
    events += [spark_stage(7, [3], reads=[1], after=[6], at=30), spark_task(7, 0, "d", 70)]
    found = shuffles(spark_log(events))
    assert (found["stage-5"][1], found["stage-7"][1]) == ({"ed": 50}, {"bd": 70})


def test_a_self_join_fetches_from_both_shuffles_each_time():
    events = [*shuffled_twice()[:4], spark_stage(3, [2], reads=[1], after=[0, 2], at=10)]
    events += [spark_task(3, 0, "c", 10), spark_job(spark_stage(4, [0, 1]), spark_stage(5, [0, 1]))]
    events += [spark_stage(6, [2], reads=[1], after=[4, 5], at=10), spark_task(6, 0, "c", 20)]
    assert shuffles(spark_log(events)) == {
        "stage-3": (0, {"ac": 5, "bc": 5}),
        "stage-6": (0, {"ac": 10, "bc": 10}),
    }


def test_a_join_fetches_from_both_parents():
    events = [*MAP, spark_stage(1, [2]), spark_task(1, 0, "c", wrote=400)]
    events += [spark_stage(2, [3], reads=[1, 2], at=1), spark_task(2, 0, "a", 70)]
    assert shuffles(spark_log(events)) == {"stage-2": (0, {"ba": 30, "ca": 40})}


def test_one_success_counts_for_each_partition_and_a_retried_stage_is_a_coflow():
    events = [
        *MAP,
        spark_stage(1, [2], reads=[1], at=1, tasks=2),
        spark_task(1, 0, "b", 50),
        spark_task(1, 0, "b", 50, reason="Resubmitted"),
        spark_task(1, 0, "a", 60, id=99),
        spark_task(1, 1, "a", 7, reason="FetchFailed"),
        spark_stage(1, [2], reads=[1], at=501, attempt=1),
        spark_task(1, 0, "b", 20, attempt=1, partition=1),
    ]
    warnings = []
    assert shuffles(spark_log(events), warnings) == {
        "stage-1": (0, {"ba": 60}),
        "stage-1.1": (0.5, {"ab": 20}),
    }
    assert "left out 57B fetched by tasks that failed or ran twice" in warnings[0]
    assert warnings[1].endswith("the log is not whole: 'stage-1'")


def test_executors_that_share_the_only_host_give_a_flow_to_itself():
    events = [spark_stage(0, [0]), spark_task(0, 0, "a", wrote=9)]
    events += [spark_stage(1, [1], reads=[0], at=1), spark_task(1, 0, "a", 4)]
    assert shuffles(spark_log(events)) == {"stage-1": (0, {"aa": 4})}


def test_the_applications_of_a_cluster_share_its_hosts_and_its_clock():
    early = spark_log([*MAP, spark_stage(1, [2], reads=[1], at=500), spark_task(1, 0, "a", 5)], "app-2")
    assert {name: release for name, (release, _) in shuffles(SPARK + early).items()} == {
        "app-2/stage-1": 0,
        "app-1/stage-1": 0.5,
        "app-1/stage-2": 3,
    }
    assert read(SPARK + early).fabric.names == ("a", "b", "c")
    with pytest.raises(InputError, match="a second coflow has the id 'app-1/stage-1'"):
        read(SPARK + SPARK)


def test_logs_as_people_keep_them(tmp_path):
    lines = SPARK.splitlines(keepends=True)
    rolled = b"".join(zstd.compress("".join(part).encode()) for part in (lines[:4], lines[8:], lines[4:8]))
    indented = "".join(json.dumps(json.loads(line), indent=2) + "\r\n" for line in lines)
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("app-1.zstd", rolled)
    for workload in (read(rolled), read(indented.encode("utf-16")), read_workload(tmp_path / "download.zip")):
        assert content(workload) == content(read(SPARK))
    with pytest.raises(InputError, match="the archive cannot be read"):
        read(rolled[:20] + bytes(20) + rolled[40:])


def test_a_log_that_is_not_whole_says_what_it_lacks():
    lines, warnings = SPARK.splitlines(keepends=True), []
    assert list(shuffles("".join(lines[:-1])[:-20], warnings)) == ["stage-1"]
    assert f"line {len(lines) - 1} is cut short" in warnings[0]
    warnings.clear()
    assert list(shuffles("".join(lines[:2] + lines[6:]), warnings)) == ["stage-2"]
    assert "lacks the stages or the mappers of 340B of its 380B" in warnings[0]
    warnings.clear()
    assert shuffles("".join(lines[:4] + lines[5:]), warnings)["stage-1"][1] == {"ca": 240, "ac": 100}
    assert warnings[0].endswith("the log is not whole: 'stage-0'")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (spark_log(MAP), "no task that succeeded fetched from another executor"),
        (spark_log([spark_task(1, 0, "a", 5)]), "If it was rolled into several files, give their folder"),
        (SPARK.replace('"Stage Info": {', '"Stage Info": ', 1), "line 3: this Spark event is not valid JSON"),
        (SPARK.replace('"Host"', '"host"'), "line 4: this Spark event has no 'Host'"),
        (SPARK.replace(": 300", ': "300"'), "line 5: '300' is not what Spark writes for 'Shuffle Bytes"),
        (SPARK.replace(": 300", ": -300"), "line 5: a size must be"),
        (b"LZ4Block\x25\x00", "it is cut short"),
    ],
    ids=range(7),
)
def test_refuses_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
