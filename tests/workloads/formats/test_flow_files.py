"""The files that look alike: HPCC's, ns3-rdma's and ConWeave's flows, and SWIM's jobs."""

import pytest
from workload_samples import CONWEAVE, HPCC, NS3_RDMA, SWIM, content, read

from cofair.cli.main import run
from cofair.scheduler import Coflow
from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload


def test_ns3_rdma_counts_packets_and_may_have_notes():
    warnings = []
    assert read(NS3_RDMA + "\nsrc dst priority packet# start_time end_time\n", warnings).coflows() == [
        Coflow("1", ((0, 3, 2e6),), 2),
        Coflow("2", ((1, 2, 7e7),), 2.25),
    ]
    assert "1,000 bytes, and stop times are not used" in warnings[-1]


def test_conweave_counts_bytes():
    assert read(CONWEAVE).coflows() == [
        Coflow("1", ((0, 3, 1500),), 2.000000125),
        Coflow("2", ((1, 2, 70000),), 2.25),
    ]


@pytest.mark.parametrize(
    ("rows", "sizes"),
    [
        (["0 1 3 100 2.0 9"], [1e5]),
        (["0 1 3 70000 2 9"], [7e7]),
        (["0 1 3 100 1 2.5", "0 1 3 100 9000 2.5"], [1, 9000]),
        (["0 1 3 100 9000.0 2.5"], [9000]),
    ],
)
def test_any_row_may_tell_hpcc_from_ns3_rdma(rows, sizes):
    assert read("\n".join([str(len(rows)), *rows])).size.tolist() == sizes


@pytest.mark.parametrize("rows", ["1\n0 1 3 100 2 9\n", "2\n0 1 3 100 2 9\n0 1 3 100 7.5 3\n"])
def test_where_none_does_a_flag_says_which(tmp_path, capsys, rows):
    (path := tmp_path / "flow.txt").write_text(rows)
    assert run(["convert", str(path)]) == 2
    assert "--read-as ns3-rdma" in " ".join(capsys.readouterr().err.split())
    for format, row in (("hpcc", "1,0,1,2,9,1"), ("ns3-rdma", "1,0,1,100000,2,1")):
        assert run(["convert", str(path), "--read-as", format]) == 0
        assert capsys.readouterr().out.splitlines()[1] == row


def test_swim_keeps_each_shuffle_to_the_byte_on_the_stated_ports():
    warnings = []
    workload = read(SWIM, warnings)
    assert (workload.ids, workload.release.tolist()) == (("job0", "job2"), [5, 49])
    first, last = workload.coflows()
    assert sorted(flow.size for flow in first.flows) == [333334, 333334, 333335]
    assert [flow.size for flow in last.flows] == [1e9] * 3
    assert [len(set(side)) for one in (first, last) for side in [*zip(*one.flows, strict=True)][:2]] == [
        3,
        1,
        1,
        3,
    ]
    assert (workload.src != workload.dst).all()
    assert "name no hosts" in warnings[0]
    assert "seed 0" in warnings[0]
    assert warnings[1].endswith("nothing to send: 'job1'")


def test_a_seed_places_swims_jobs_alike_in_every_release(tmp_path):
    assert [flow[:2] for flow in read(SWIM).coflow(0).flows] == [(6, 39), (18, 39), (43, 39)]
    (tmp_path / "jobs.tsv").write_text(SWIM)
    assert run(["convert", str(tmp_path / "jobs.tsv"), "--seed", "1", "--out", str(tmp_path / "w.json")]) == 0
    assert content(read_workload(tmp_path / "w.json")) == content(read(SWIM, seed=1)) != content(read(SWIM))


@pytest.mark.parametrize("sample", [NS3_RDMA, CONWEAVE, SWIM], ids=range(3))
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", " \r\n\r\n").encode("utf-16"),
        lambda text: text.replace(" ", ";").replace("\t", ";").replace(".", ","),
        lambda text: "My trace\n" + text + "# the end\n",
    ],
)
def test_as_people_save_them(sample, save):
    assert content(read(save(sample))) == content(read(sample))


def test_swim_may_have_paths_commas_or_a_choice_of_its_rows():
    for text in (
        SWIM.replace("\n", "\t/in/a b\t\t\n"),
        SWIM.replace("\t", ","),
        SWIM.replace("1000003", "1 000 003"),
    ):
        assert content(read(text)) == content(read(SWIM))
    assert read(SWIM.replace("job0", "daily report")).ids == ("daily report", "job2")
    chosen = "".join(SWIM.splitlines(keepends=True)[::2])
    assert content(read(chosen, read_as="swim")) == content(read(SWIM))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,0,1,400,0,1\nb,2,3,400,0,1\n", "a CSV that lacks its header"),
        (SWIM[:-15], "line 3: expected `name submission_s"),
        (SWIM.replace("job2", "job0"), "line 3: a second coflow has the id 'job0'"),
        (SWIM.replace("job0\t5", "job0\tn/a"), "line 1: the submission time must be a number"),
        (SWIM.replace("1000003", ""), "line 1: a size in bytes must be a number"),
        (SWIM + "Total\t63\t49\t200000800\t3001000003\t917\n", "line 4: 'Total' looks like a summary"),
        (NS3_RDMA.replace("2\n", "3\n", 1), "ends here, before flow 3 of 3"),
        (CONWEAVE.replace(" 2.25", " 2.25 9"), "line 3: expected flow 2 of 2"),
        (HPCC.replace("0 3 3 100", "0 3 3"), "line 3: expected flow 2 of 3"),
        ("1\n1 1 0 5 1\n1 4 2 1 2\n2\n1 1\n2 1\n", "CoflowLib's format without its first line"),
        ("0 0\n1000 50\n9000 100\n", "distribution of sizes.*--volumes"),
        ("1 1 0\n9 1 1\n", "distribution of sizes.*--volumes"),
    ],
    ids=range(12),
)
def test_refuses_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
