import csv

import pytest
from workload_samples import CSV, content, read

from cofair.scheduler import Coflow, Fabric, Flow, Workload
from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload, spreadsheet_safe, write_workload

HEAD = "coflow,src,dst,size\n"
FULL_HEAD = "coflow,src,dst,size,release,weight\n"
ROWS = CSV.removeprefix(FULL_HEAD)
GERMAN = CSV.replace(",", ";").replace(".", ",")

SAVED_DIFFERENTLY = {
    "as it is": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "Windows-1252": CSV.encode("cp1252"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last newline": CSV.rstrip(),
    "tabs": CSV.replace(",", "\t"),
    "aligned with spaces": CSV.replace(",", "   "),
    "padded": CSV.replace(",", " , "),
    "semicolons and decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "points for thousands": GERMAN.replace("4000000", "4.000.000").replace("2500", "2.500"),
    "commas for thousands": CSV.replace("4000000", '"4,000,000"').replace("2500", '"2,500"'),
    "quoted decimal commas": CSV.replace("1500.5", '"1500,5"').replace("1.25", '"1,250"'),
    "scientific": CSV.replace("4000000", "4.00E+06"),
    "scientific with a comma": GERMAN.replace("4000000", "4,000E+06"),
    "units": CSV.replace("4000000", "4 MB").replace("1.25", "1250ms"),
    "ports as floats": CSV.replace(",1,0,", ",1.0,0.0,"),
    "synonyms": "Coflow ID,SOURCE,Destination,Bytes,Arrival Time,Weight\n" + ROWS,
    "title": "Size of each coflow from rack A to rack B\n,,,\n" + CSV,
    "title in brackets": "[draft]\n" + CSV,
    "header as a comment": "# " + CSV,
    "comment": CSV + "# the end\n",
    "empty rows": CSV.replace("\n", "\n\n,,,,,\n"),
    "trailing separators": CSV.replace("\n", ",,\n"),
    "release given once": CSV.replace("1500.5,0,1", "1500.5,,"),
}


@pytest.mark.parametrize("way", SAVED_DIFFERENTLY)
def test_reads_files_as_people_save_them(way):
    assert content(read(SAVED_DIFFERENTLY[way])) == (
        Fabric.uniform(3, 125e6),
        [Coflow("café", ((0, 2, 4e6), (1, 2, 1500.5))), Coflow("join", ((1, 0, 2500),), 1.25, 2)],
    )


def test_a_unit_in_the_header_applies_to_bare_numbers():
    workload = read("arrival_ms,job,from,to,Size (MiB)\n250,a,0,1,2\n250,a,0,1,5kB\n")
    assert workload.coflows() == [Coflow("a", ((0, 1, 2 * 2**20), (0, 1, 5000)), 0.25)]


def test_coflows_and_flows_keep_the_order_of_the_file():
    workload = read(HEAD + "b,0,1,1\n007,1,1,2\nb,2,0,3\n7,0,0,4\n")
    assert workload.ids == ("b", "007", "7")
    assert workload.size.tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_counts_lines_through_a_long_file(ending):
    text = (HEAD + "a,0,1,5\n" * 30_000).replace("\n", ending)
    assert read(text).volume.tolist() == [150_000]
    with pytest.raises(InputError, match="line 30002: "):
        read(text + "a,0,1,x")


def test_hosts_are_numbered_in_natural_order():
    workload = read(HEAD + "a,h10,h2,1\na,10.0.0.1,h10,1\n")
    assert workload.fabric.names == ("10.0.0.1", "h2", "h10")
    assert workload.coflow(0).flows == ((2, 1, 1), (0, 2, 1))


def test_an_empty_coflow_is_left_out_and_an_empty_flow_stays():
    warnings = []
    workload = read(HEAD + "idle,0,1,0\na,0,1,0\na,1,1,5\n", warnings)
    assert workload.coflows() == [Coflow("a", ((0, 1, 0), (1, 1, 5)))]
    assert "nothing to send: 'idle'" in warnings[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("coflow,src,dst,size,relase\na,0,1,5,3\n", "not used: 'relase'"),
        (HEAD + "a,O,1,5\n", "some ports are numbers and some are not ('O')"),
        (HEAD + "a,h1,H1,5\n", "different hosts"),
        (HEAD + "etl,0,1,5\nETL,0,1,5\n", "different coflows"),
        (HEAD + "#a,0,1,5\n", "not as a comment"),
        (CSV.encode("cp1252"), "line 2 is not UTF-8"),
    ],
)
def test_says_what_it_assumed(text, warning):
    warnings = []
    read(text, warnings)
    assert len(warnings) == 1
    assert warning in warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "the file is empty"),
        (HEAD, "line 1: there are no flows"),
        ("a,0,1,5\n", "line 1: .* does not start a workload"),
        ("coflow,src,dst\na,0,1\n", "line 1: the header has no 'size' column"),
        ("coflow,src,dst,size,bytes\n", "line 1: both 'size' and 'bytes'"),
        ("coflow,src,dst,size (packets)\n", "line 1: the unit of the column"),
        (FULL_HEAD + "a,0,1,5,0,1\nb,0,1,40", "line 3: 4 cells where the header has 6"),
        (HEAD + "a,0,1,1,500\n", "line 2: 5 cells where the header has 4"),
        (HEAD + 'a,0,1,"1,500"\n', "line 2: '1,500' is ambiguous"),
        ("coflow;src;dst;size\na;0;1;1.500\n", "line 2: '1.500' is ambiguous"),
        ("coflow;src;dst;size\na;0;1;0.5\na;0;1;0,5\na;0;1;1,500\n", "line 4: '1,500' is ambiguous"),
        (HEAD + "a,0,1,1.2.3\n", "line 2: '1.2.3' is not a size"),
        (HEAD + '"a\nb",0,1,5\n"c,0,1,5\n', "line 4: a quote is never closed"),
        (HEAD + "a,0,1,-5\n", "line 2: a size cannot be negative"),
        (HEAD + "a,0,1,nan\n", "line 2: 'nan' is not a size"),
        (HEAD + "a,0,1,1e300\n", "line 2: a size must be"),
        (HEAD + "a,0,1,\n", "line 2: the size is empty"),
        (HEAD + ",0,1,5\n", "line 2: the coflow id is empty"),
        (HEAD + "a,-1,1,5\n", "line 2: '-1' is not a port"),
        (HEAD + "a,0,1.5,5\n", "line 2: '1.5' is not a port"),
        (HEAD + "a,0,99999999999,5\n", "line 2: .* limit of 10,000 ports"),
        (HEAD + "a" * 300 + ",0,1,5\n", "line 2: .* longer than 256"),
        (HEAD + "a,0,1,0\n", "no coflow has anything to send"),
        (HEAD + "a,0,1,5\0\n", "line 2: a NUL byte"),
        (FULL_HEAD + "a,0,1,5,0,0\n", "line 2: a weight must be"),
        (
            FULL_HEAD + "a,0,1,5,0,1\na,0,1,5,2,1\n",
            "line 3: coflow 'a' has the release 2 here and 0 on line 2",
        ),
        (CSV.encode("utf-16")[:-1], "line 4: not valid UTF-16"),
    ],
)
def test_refuses_with_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_id_never_becomes_a_formula_and_still_reads_back(tmp_path):
    ids = ["=1+1", "+x", "-x", "@x", "\t=x", " =x", "'=x", "''=x", "'tis", "a;=x", 'say "=x"', "#1", "end "]
    path = tmp_path / "out.csv"
    write_workload(Workload.from_coflows(Coflow(name, [Flow(0, 0, 1)]) for name in ids), path)
    for separator in ",;\t":
        cells = [
            cell for row in csv.reader(path.read_text().splitlines(), delimiter=separator) for cell in row
        ]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    assert list(read_workload(path).ids) == ids
    assert [spreadsheet_safe(text) for text in ("etl", "=A1")] == ["etl", "'=A1"]
