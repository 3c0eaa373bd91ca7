import json
import math

import numpy as np
import pytest
from scipy import stats

from cofair.cli.main import run
from cofair.experiments import run_study
from cofair.scheduler.support.errors import InputError
from cofair.workloads import GENERATORS, all_reduce, read_workload, wide_narrow
from cofair.workloads.volumes import parse_volumes

PERCENT = "0 0\n1000 50\n9000 100\n"  # a mean of 0.5 × 500 + 0.5 × 5000
PACKETS = "1 1 0\n1 1 0.5\n5 1 1\n"  # 1 packet, or else 2, 3, 4 or 5


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "cdf.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "cdf.txt"

    return write


def drawn(volumes, **options):
    return wide_narrow(ports=30, coflows=300, q=1, volumes=volumes, **options).size


@pytest.mark.parametrize(
    ("generator", "volumes", "total", "last_release"),
    [
        ("mapreduce", "shifted", 3430893959.0, 4.5694158),
        ("mapreduce", "exponential", 114828336.4, 0.152933441),
        ("wide-narrow", "shifted", 1636624103.0, 0.69088279),
        ("wide-narrow", "exponential", 56828651.08, 0.0239895875),
        ("all-reduce", "shifted", 1806546136.0, 3.53120275),
        ("all-reduce", "exponential", 60120074.92, 0.117514947),
        ("all-to-all", "shifted", 903273060.0, 1.76560136),
        ("all-to-all", "exponential", 30060037.44, 0.058757474),
        ("parameter-server", "shifted", 1239544768.0, 1.833058152),
        ("parameter-server", "exponential", 43949923.199999996, 0.08952394111999999),
    ],
)
def test_a_seed_gives_what_release_805924c_gave(tmp_path, generator, volumes, total, last_release):
    mean = {"mean_size": 3.3e5} if volumes == "exponential" else {}
    flags = ["--seed", "11", "--load", "0.7", "--volumes", volumes, *["--mean-size", "330kB"] * bool(mean)]
    assert run(["generate", generator, *flags, "--out", str(tmp_path / "w.json")]) == 0
    direct = GENERATORS[generator](seed=11, load=0.7, volumes=volumes, **mean)
    for workload in (direct, read_workload(tmp_path / "w.json")):
        assert (math.fsum(workload.size), workload.release.max()) == (total, last_release)


@pytest.mark.parametrize(
    ("volumes", "law"),
    [
        ("pareto", stats.pareto(1.5, scale=1e7 / 3)),
        ("pareto:2.5", stats.pareto(2.5, scale=6e6)),
        ("lognormal", stats.lognorm(1, scale=1e7 / math.exp(0.5))),
        ("lognormal:2", stats.lognorm(2, scale=1e7 / math.exp(2))),
    ],
)
def test_a_named_distribution_has_its_law_and_the_mean_size(volumes, law):
    assert law.mean() == pytest.approx(1e7)
    assert stats.kstest(drawn(volumes), law.cdf).pvalue > 0.01


def test_a_file_is_linear_between_its_points_and_keeps_its_mean_unless_one_is_given(file):
    sizes = drawn(file(PERCENT))
    assert stats.kstest(sizes, lambda size: np.interp(size, [0, 1000, 9000], [0, 0.5, 1])).pvalue > 0.01
    assert (sizes % 1 == 0).all()
    np.testing.assert_allclose(drawn(file(PERCENT), mean_size=10e6) * 2750 / 10e6, sizes, atol=1)


def test_packets_are_rounded_up(file):
    sizes, counts = np.unique(drawn(file(PACKETS)), return_counts=True)
    assert sizes.tolist() == [1460, 2920, 4380, 5840, 7300]
    assert counts / counts.sum() == pytest.approx([0.5, 0.125, 0.125, 0.125, 0.125], abs=0.02)


def test_in_a_training_job_the_file_gives_what_a_worker_holds(file):
    assert set(all_reduce(workers=4, volumes=str(file("4000 100\n"))).size) == {6000}


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        (PERCENT, 2750),
        (PERCENT.replace("\n", "\r\n").encode("utf-16"), 2750),
        ("size,cdf\n0,0\n1000, 0.5\n9e3,1.0\n", 2750),
        ("0;0\n1000;0,5\n9000;1\n", 2750),
        ("# below 100 KB\n0 0%\n1kB 50%\n9kB 100%\n", 2750),
        ("size (KB),cdf\n0,0\n1,0.5\n9,1\n", 2750),
        ("# bytes\n0 1 0\n1000 1 0.5\n9000 1 1\n", 2750),
        ("1000 0.5\n9000 1\n", 3000),
        ("3000\n1000 0.5\n9000 1\n", 3000),
        ("5000.0\n1000 0.5\n9000 1\n", 5000),
        ("0\t\t0\n1 000\t50\n9 000\t100\n", 2750),
        (PACKETS, 2.25 * 1460),
        ("packets cdf\n1 0.5\n5 1\n", 2.25 * 1460),
    ],
    ids=range(13),
)
def test_the_usual_files(file, text, mean):
    assert parse_volumes(file(text)).cdf.mean == pytest.approx(mean)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0\n1000 50\n", "line 2: the cumulative share must end at 1 or 100, not at 50"),
        ("10 0.7\n20 0.3\n", "line 2: from row to row"),
        ("20 0.5\n10 1\n", "line 2: from row to row"),
        ("10 nan\n20 1\n", "from row to row"),
        ("10 0.5\n20 1 1\n", "line 2: expected a size and"),
        ("1O 0.5\n20 1\n", "line 1: "),
        ("1000 1 0\n30000000 1 1\n", "say which in a first line"),
        ("0 0\n0.5 1\n", "name the unit"),
        ("", "expected a distribution"),
        ("size,pdf,cdf\n10,0.4,0.4\n20,0.6,1\n", "say which in a first line"),
        ("2 1\n9 1\n", "never rises"),
        ("0,\n10,0.4\n20,1\n", "complete that line"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_with_the_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        drawn(file(text))


@pytest.mark.parametrize(
    ("volumes", "message"),
    [("paretto", "no file 'paretto'"), ("pareto:1", "from 1.01"), ("lognormal:x", "write lognormal:1")],
)
def test_a_bad_name_is_refused_with_the_cause(volumes, message):
    with pytest.raises(InputError, match=message):
        drawn(volumes)


def test_generate_says_how_it_read_the_file_and_does_not_overwrite_it(file, capsys):
    flags = ["generate", "mapreduce", "--volumes", str(path := file("2 1 1\n"))]
    assert run(flags) == 0
    out, err = capsys.readouterr()
    assert {row.split(",")[3] for row in out.splitlines()[1:]} == {"2920"}
    assert "packets of 1,460 bytes" in err
    assert run([*flags, "--out", str(path)]) == 2
    assert path.read_text() == "2 1 1\n"


def test_a_file_that_may_count_packets_in_two_columns_gets_advice(file):
    told = []
    parse_volumes(file("6 0.5\n20000 1\n"), told.append)
    assert "up to 20kB" in told[0]
    assert "`# packets`" in told[1]


def test_a_study_records_the_distribution_and_notices_a_change(file, tmp_path):
    study = 'format = 1\nseeds = 1\nschedulers = ["fair"]\n[set]\nvolumes = "cdf.txt"\n'
    (tmp_path / "study.toml").write_text(study + "coflows = 1\nmappers = 1\nreducers = 1\n")

    def result(text):
        file(text)
        assert run(["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
        saved = json.loads((tmp_path / "out" / "simulated-study.json").read_text())
        return saved["settings"]["volumes"], saved["rows"][0]["avg_cct"]["mean"]

    (before, one), (after, two) = result("125000000 100\n"), result("250000000 100\n")
    assert (one, two) == pytest.approx((1, 2))
    assert before != after
    assert after.startswith("cdf.txt (sha256 ")


def test_a_study_warns_once_of_a_distribution_whose_unit_is_in_doubt(file):
    heard, settings = [], {"coflows": 1, "volumes": file(PERCENT)}
    run_study(
        "mapreduce", ["fair"], seeds=1, set=settings, vary={"ports": [2, 3]}, workers=1, warn=heard.append
    )
    [warning] = heard
    assert "up to 9kB" in warning and "`# packets`" in warning
