"""Columns and rows that look like a workload's, and would give a plausible wrong figure."""

import csv

import pytest

from cofair.experiments.saving import write_csv
from cofair.scheduler import Coflow, Flow, Workload, min_slowdown
from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload, write_workload

HEAD = "coflow,src,dst,size\n"
CAPTURE = (
    "a,10.9.0.1,10.9.0.7,3301,80,2MB\na,10.9.0.2,10.9.0.7,3302,81,2MB\nb,10.9.0.1,10.9.0.7,3303,82,3MB\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        warnings = []
        return read_workload(tmp_path / "in.csv", warn=warnings.append), warnings

    return read


@pytest.mark.parametrize(
    "columns",
    [
        "src_ip,dst_ip,src_port,dst_port",
        "Source Address,Destination Address,Source Port,Destination Port",
        "ip.src,ip.dst,srcport,dstport",
        "src_host,dst_host,src_port,dst_port",
        "saddr,daddr,sport,dport",
    ],
)
def test_the_hosts_of_a_five_tuple_are_its_addresses(read, columns):
    workload, [warning] = read(f"job,{columns},bytes\n{CAPTURE}")
    assert workload.fabric.names == ("10.9.0.1", "10.9.0.2", "10.9.0.7")
    assert min_slowdown(workload) == pytest.approx(7 / 4)
    assert all(repr(name) in warning for name in columns.split(",")[2:])


@pytest.mark.parametrize("ports", ["src,dst", "ingress_port,egress_port"])
def test_a_column_that_names_the_switchs_port_beats_an_address(read, ports):
    workload, _ = read(f"job,src_ip,dst_ip,{ports},bytes\na,10.9.0.1,10.9.0.7,4,2,1\n")
    assert (workload.src[0], workload.dst[0]) == (4, 2)


def test_two_sockets_of_one_host_are_not_two_hosts(read):
    with pytest.raises(InputError, match=r"'10\.9\.0\.1:3301' and '10\.9\.0\.1:3302' are one host"):
        read(HEAD + "a,10.9.0.1:3301,10.9.0.7:80,1\nb,10.9.0.1:3302,10.9.0.8:80,1\n")
    assert read(HEAD + "a,leaf:1,leaf:2,1\n")[0].fabric.ports == 2


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("a,0,1,5\na,1,1,2\nb,0,1,4\nTotal,1,3,11\n", 5),
        ("GRAND TOTAL:,1,3,11\na,0,1,5\na,1,1,2\nb,0,1,4\n", 2),
        ("b,0,1,4\nb Total,0,1,4\na,0,1,5\na,1,1,2\na Total,1,2,7\n", 6),
        ("a,0,1,3.334MB\nb,0,1,3.334MB\nSumme,0,2,6.67MB\n", 4),
    ],
)
def test_a_row_of_totals_is_refused_by_its_line(read, rows, line):
    with pytest.raises(InputError, match=f"line {line}: .* is a total and not a flow"):
        read(HEAD + rows)


@pytest.mark.parametrize(
    ("last", "warned"),
    [
        ("c,0,2,2\n", False),
        ("total,0,2,2\ntotal,1,2,9\n", False),
        ("Total,0,2,9\n", True),
        ("Mean,0,1,1\n", True),
    ],
)
def test_any_other_row_is_a_flow(read, last, warned):
    workload, warnings = read(HEAD + "a,0,1,1\nb,0,1,1\n" + last)
    assert len(workload) == 3
    assert ["line 4" in warning for warning in warnings] == [True] * warned


def test_control_characters_are_written_as_escapes_and_read_back(tmp_path):
    ids = ("clear\x1b[2J", "ding\a", "\x9b1m", "back\\u001b\u202e", "e'\\u0007'", "plain\\u0007")
    write_workload(Workload.from_coflows([Coflow(id, [Flow(0, 1, 5)]) for id in ids]), tmp_path / "w.csv")
    write_csv(tmp_path / "export.csv", ["id"], [[id] for id in ids])
    for name in ("w.csv", "export.csv"):
        assert all(line.isprintable() for line in (tmp_path / name).read_text("utf-8").split("\n"))
    assert read_workload(tmp_path / "w.csv").ids == ids
    assert list(csv.reader((tmp_path / "export.csv").read_text("utf-8").splitlines()))[2] == ["ding\\x07"]
