"""The formats of other tools that are read and never written. Spark's has a file of its own."""

import pytest
from workload_samples import FLOW_LOG, HPCC, HTSIM, MIB, SUNFLOW, WEIGHTED, content, read

from cofair.scheduler import Coflow, Fabric, min_slowdown
from cofair.scheduler.support.errors import InputError


def shuffles(megabyte, weights):
    flows = [[(0, 4, 4), (2, 4, 4), (0, 1, 0.5), (2, 1, 0.5)], [(3, 4, 2)]]
    return [
        Coflow(name, tuple((src, dst, size * megabyte) for src, dst, size in sizes), release, weight)
        for name, sizes, release, weight in zip("01", flows, (0, 0.025), weights, strict=True)
    ]


def test_the_weighted_facebook_trace():
    assert content(read(WEIGHTED)) == (Fabric.uniform(6), shuffles(MIB, (2.5, 7)))


def test_a_line_that_fits_with_and_without_a_weight_is_read_as_the_next_one_is():
    either = "1 5 2 1 3 1 0:4\n"
    assert read(either).coflow(0) == Coflow("1", ((1, 0, 2 * MIB), (3, 0, 2 * MIB)), 0.005)
    assert read(either + "2 1 9 1 3 1 0:4\n").coflow(0) == Coflow("1", ((3, 0, 4 * MIB),), 0.002, 5)


def test_sunflow_has_decimal_megabytes():
    assert content(read(SUNFLOW)) == (Fabric.uniform(5), shuffles(10**6, (1, 1)))


def test_a_flow_log_releases_a_coflow_at_its_earliest_start():
    warnings = []
    assert read(FLOW_LOG, warnings).coflows() == [
        Coflow("COFLOWID7", ((1, 0, 2048), (2, 0, 512_000)), 0.03),
        Coflow("COFLOWID4", ((2, 1, 1024),), 0),
    ]
    assert "KB is 1,024 bytes" in warnings[-1]


def test_each_flow_of_hpcc_and_htsim_is_a_coflow():
    flows = [((0, 3, 2e6),), ((1, 3, 3e6),), ((2, 0, 500),)]
    assert content(read(HPCC)) == (Fabric.uniform(4), list(map(Coflow, "123", flows, (2, 2, 2.0005))))
    names = ("7", "8", "flow3")
    assert content(read(HTSIM)) == (Fabric.uniform(8), list(map(Coflow, names, flows, (0, 0, 0.0005))))
    assert min_slowdown(read(HPCC)) == min_slowdown(read(HTSIM)) == pytest.approx(5 / 3)


def test_hpcc_is_read_only_as_far_as_it_announces():
    warnings = []
    assert read("2" + HPCC[1:] + "\nOrder the flows by start.\n", warnings).ids == ("1", "2")
    assert "line 4: the first line announces 2 flows" in warnings[0]


def test_htsim_failures_are_left_out_with_a_warning():
    warnings = []
    failing = "Failures 1\n" + HTSIM + "failure switch_type AGG switch_id 0 link_id 1\n"
    assert content(read(failing, warnings)) == content(read(HTSIM))
    assert "line 8: a link's failure is left out" in warnings[0]


@pytest.mark.parametrize("sample", [WEIGHTED, SUNFLOW, FLOW_LOG, HPCC, HTSIM], ids=range(5))
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \r\n\r\n"),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace("\t", " "),
        lambda text: text.replace(" ", ";").replace("\t", ";").replace("\n", ";;\n"),
        lambda text: "My trace\n#3: by hand\n" + text + "# the end\n",
    ],
)
def test_as_people_save_them(sample, save):
    assert content(read(save(sample))) == content(read(sample))


@pytest.mark.parametrize("sample", [WEIGHTED, HPCC, HTSIM], ids=range(3))
def test_a_file_cut_anywhere_before_its_last_number_is_refused(sample):
    text = sample.rstrip()
    for end in range(max(text.rfind(" "), text.rfind(":")) + 2):
        with pytest.raises(InputError):
            read(text[:end])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WEIGHTED.replace("1 7 25", "1 0 25"), "line 3: a weight must be"),
        (WEIGHTED.replace("1 7 25", "1 25"), "line 3: the line ends before its 3 mappers do"),
        (SUNFLOW.replace("0,2#", "0#"), "line 1: the line announces 2 mappers and has 1"),
        (SUNFLOW.replace(",1:1.0", ""), "line 1: the line announces 2 reducers and has 1"),
        (SUNFLOW.replace("#4:2.0", ""), "line 2: expected `id arrival_ms n_mappers n_reducers"),
        (FLOW_LOG.replace("1600000000.07", ""), "line 3: the release is empty"),
        (FLOW_LOG.replace("1600000", "1600000000"), "has Unix seconds, and 1600000000000.07 is not"),
        (HPCC.replace("1 3 3 100", "1 3 100"), "line 3: expected flow 2 of 3"),
        (HTSIM.replace("id 8 start 0", "id 8 trigger 1"), "line 5: a flow with a `trigger` waits"),
        (HTSIM.replace("size 500", "size 0"), "line 6: to htsim a flow of size 0 never ends"),
        (HTSIM.replace("prio", "tos"), "line 5: expected `start` and `size`"),
        (HTSIM.replace("id 8", "size 8"), "line 5: expected `start` and `size`"),
        (HTSIM.replace("id 8", "id 7"), "line 5: a second coflow has the id '7'"),
        (HTSIM.replace("Nodes 8", "Nodes 3"), "line 4: port 3 is not among the header's 3"),
        (HTSIM.replace("Connections 3", "Connections 4"), "has 3 flows, but no line `Connections 3`"),
    ],
    ids=lambda value: value[-30:],
)
def test_refuses_with_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
