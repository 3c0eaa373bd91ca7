import gzip
import zipfile

import pytest
from workload_samples import COFLOWLIB, CSV, FACEBOOK, MIB, SAMPLES, SINCRONIA, content, read

from cofair.scheduler import Coflow, Fabric
from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload, write_workload
from cofair.workloads.reading import source


def test_facebook_splits_each_reducer_evenly_over_the_mappers():
    assert content(read(FACEBOOK)) == (
        Fabric.uniform(6, 125e6),
        [
            Coflow("1", ((0, 1, 2 * MIB), (3, 1, 2 * MIB), (0, 3, MIB / 2), (3, 3, MIB / 2))),
            Coflow("2", ((4, 2, 48 * MIB),), 1.5),
        ],
    )


def test_sincronia_counts_a_repeated_pair_and_ignores_its_miscounts():
    assert content(read(SINCRONIA)) == (
        Fabric.uniform(4),
        [
            Coflow("0", ((0, 1, MIB), (0, 1, 2 * MIB), (3, 1, MIB)), 0.008),
            Coflow("1", ((1, 2, 7 * MIB),), 0.01),
        ],
    )


def test_coflowlib_counts_from_one_or_from_zero():
    from_zero = (
        "0 # type\n2 # coflows\n1 1 0 1.5 2\n11 1.25 2 0 3\n12 0.5 2 1 2\n2 3 4 9 1\n21 2 2 1 3\n"
        "4\t# ports\n0 1.0\n1 1.0\n2 2.0\n3 0.5\n"
    )
    expected = (
        Fabric((1, 1), (2, 0.5)),
        [Coflow("1", ((0, 1, 1.25), (1, 0, 0.5)), deadline=1.5), Coflow("2", ((1, 1, 2),), 4, 3, 5)],
    )
    assert content(read(COFLOWLIB)) == content(read(from_zero)) == expected


@pytest.mark.parametrize("trace", [FACEBOOK, SINCRONIA])
def test_a_copy_without_its_header(trace):
    headless = trace.split("\n", 1)[1]
    assert read(headless).coflows() == read(trace).coflows()
    warnings = []
    read("x" + headless, warnings)
    assert "line 1 is skipped as a title" in warnings[0]


@pytest.mark.parametrize("trace", [FACEBOOK, SINCRONIA, COFLOWLIB])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \r\n\r\n"),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace(" ", ";").replace(".", ",").replace("\n", ";;\n"),
        lambda text: "My trace, cut short\n# by hand\n" + text,
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_traces_as_people_save_them(trace, save):
    assert content(read(save(trace))) == content(read(trace))


@pytest.mark.parametrize("trace", [FACEBOOK, SINCRONIA, COFLOWLIB])
def test_a_trace_cut_anywhere_before_its_last_number_is_refused(trace):
    for end in range(max(trace.rfind(" "), trace.rfind(":")) + 2):
        with pytest.raises(InputError):
            read(trace[:end])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FACEBOOK.replace("6 2", "6 3"), "line 3: the file ends after 2 of the header's 3 coflows"),
        (FACEBOOK.replace("6 2", "6 1"), "line 3: the header announces 1 coflow"),
        (FACEBOOK.replace("6 2", "4 2"), "line 3: port 4 is not among the header's 4"),
        (FACEBOOK.replace("6 2", "99999999 2"), "line 1: too many ports"),
        (FACEBOOK.replace(" 3:1.0", ""), "line 2: the line announces 2 reducers and has 1"),
        (FACEBOOK.replace("48.0", "lots"), "line 3: a size in MB must be a number"),
        (FACEBOOK.replace("48.0", "nan"), "line 3: a size must be"),
        (FACEBOOK.replace("2 1500", "1 1500"), "line 3: a second coflow has the id '1'"),
        ("1 0 5000 " + "0 " * 5000 + "5000" + " 0:1" * 5000, "line 1: too many flows"),
        (SINCRONIA.replace("0 8 3", "0 8 4"), "line 2: the line announces 4 flows"),
        (COFLOWLIB.replace("1.5 2", "1.5 3"), "line 8: expected one of the 3 flows of coflow 1"),
        (COFLOWLIB.replace("2 1 4", "2 3 4"), r"line 5: 3 is not an ingress port \(1 to 2\)"),
        (COFLOWLIB.replace("2 2 4", "2 2 1"), r"line 9: 1 is not an egress port \(3 to 4\)"),
        (COFLOWLIB.replace("4 0.5", "4 0"), "line 15: a capacity"),
        (COFLOWLIB + "5 1\n", "line 16: there is more"),
        ("1 0 1 5000\n2 1 0 300\n", "line 1: .* does not start a workload"),
    ],
    ids=lambda value: value[-40:],
)
def test_refuses_with_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_picks_a_batch_from_a_zip_file(tmp_path):
    path = tmp_path / "set.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("set/", "")
        archive.writestr("set/in002.txt", COFLOWLIB)
        archive.writestr("set/in001.txt", FACEBOOK)
        archive.writestr("__MACOSX/set/._in001.txt", "")
    for member in ("2", "in002.txt", "set/in002.txt"):
        assert content(read_workload(f"{path}:{member}")) == content(read(COFLOWLIB))
    for suffix in ("", ":0", ":3", ":other.txt"):
        with pytest.raises(InputError, match=r"a number from 1 to 2, as in set\.zip:1"):
            read_workload(f"{path}{suffix}")
    with pytest.raises(InputError, match="the archive cannot be read"):
        read(path.read_bytes()[:-30])


def test_names_what_is_not_a_workload_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    for name, cause in (("book.xlsx", "save it as CSV"), ("absent", "No such file"), (".", "directory")):
        with pytest.raises(InputError, match=cause):
            read_workload(tmp_path / name)


def test_the_size_limit_holds_after_decompression(monkeypatch):
    monkeypatch.setattr(source, "MAX_FILE_BYTES", MIB)
    large = CSV.encode() + b"\n" * MIB
    for data in (large, gzip.compress(large)):
        with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
            read(data)


@pytest.mark.parametrize(
    ("sample", "format", "losses"),
    [
        ("facebook", "csv", []),
        ("coflowlib", "json", []),
        ("coflowlib", "csv", ["capacities"]),
        ("json", "coflowlib", ["host names", "numbered from 1"]),
        ("csv", "sincronia", ["weights", "numbered from 1"]),
    ],
)
def test_says_what_a_format_cannot_hold(tmp_path, sample, format, losses):
    warnings = []
    write_workload(read(SAMPLES[sample]), tmp_path / "out", format=format, warn=warnings.append)
    assert all(loss in warning for loss, warning in zip(losses, warnings, strict=True))


def test_a_refused_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("precious")
    with pytest.raises(InputError, match="coflow 'café' does not fit the Facebook format"):
        write_workload(read(CSV), path, format="facebook")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
