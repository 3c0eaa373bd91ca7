"""`generate`, `convert` and `bound`."""

import io
import json
from pathlib import Path

import pytest
from workload_samples import FACEBOOK, SPARK, content, read

from cofair.cli.main import run
from cofair.workloads import FORMATS, mapreduce, parameter_server, read_workload, wide_narrow

FOUR_THIRDS = "coflow,src,dst,size\na,0,0,1\na,2,2,1\nb,0,1,1\nb,2,1,1\n"


@pytest.fixture
def cofair(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trace.txt").write_text(FACEBOOK)
    Path("thirds.csv").write_text(FOUR_THIRDS)

    def call(line, status=0):
        assert run(line.split()) == status
        return capsys.readouterr()

    return call


def test_generate_has_the_defaults_of_the_library(cofair):
    assert content(read(cofair("generate mapreduce").out)) == content(mapreduce())
    assert content(read(cofair("generate wide-narrow --json").out)) == content(wide_narrow())


def test_generate_says_at_which_rate_the_load_holds(cofair):
    assert "at 1Gbit" in cofair("generate mapreduce --load 0.8").err
    line = "generate mapreduce --seed 3 --load 0.8 --rate 20Mbit --mean-size 1MB --out jobs."
    assert "read it with --rate 20Mbit" in cofair(line + "csv").err
    assert "warning" not in cofair(line + "json").err
    expected = mapreduce(seed=3, load=0.8, rate=2.5e6, mean_size=1e6)
    assert content(read_workload("jobs.json")) == content(read_workload("jobs.csv").with_rate(2.5e6))
    assert content(read_workload("jobs.json")) == content(expected)


@pytest.mark.parametrize("format", FORMATS)
def test_convert(cofair, format):
    assert read(cofair(f"convert trace.txt --format {format}").out).coflows() == read(FACEBOOK).coflows()


def test_convert_cuts_and_says_what_went(cofair):
    out, err = cofair("convert trace.txt --window :1s --ports 2 --merge")
    assert out == "coflow,src,dst,size,release,weight\n1,0,1,2621440,0,1\n1,1,1,2621440,0,1\n"
    assert "Left out 1 of 2 coflows" in err
    assert "Merged 4 flows into 2" in err


def test_bound(cofair):
    assert json.loads(cofair("bound thirds.csv --json").out) == pytest.approx({"primal": 1})
    assert json.loads(cofair("bound thirds.csv --exact --json").out) == pytest.approx(
        {"primal": 1, "exact": 4 / 3}
    )
    assert "E*  = 2.666667" in cofair("bound thirds.csv --exact --phi volume --out bound.json").out
    assert json.loads(Path("bound.json").read_text()) == pytest.approx({"primal": 2, "exact": 8 / 3})


def test_the_bound_on_the_cct_and_the_distance_from_it(cofair):
    # One link: the short one first costs 1 + 4 s, and the long one first 3 + 4 s.
    Path("two.csv").write_text("coflow,src,dst,size\nlong,0,1,3000000\nshort,0,1,1000000\n")
    assert json.loads(cofair("bound two.csv --rate 8Mbit --cct --json").out)["weighted_cct"] == pytest.approx(
        5
    )
    table = cofair("simulate two.csv --rate 8Mbit --schedulers lp,fifo --bound --out two.json").out
    rows = {words[0]: words for words in map(str.split, table.splitlines()) if words}
    assert (rows["lp"][2], rows["fifo"][2]) == ("1.000", "1.400")
    assert "1.400" in cofair("report two.json").out


def test_a_workload_may_come_through_a_pipe(cofair, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FOUR_THIRDS.encode())))
    assert cofair("bound -").out.startswith("E^p = 1 ")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("generate mapreduce --rate 100", "needs a unit"),
        ("generate mapreduce --ports 99999", "ports must be"),
        ("generate mapreduce --format facebook", "does not fit the Facebook format"),
        ("generate wide-narrow --q nan", "--q"),
        ("convert trace.txt --json --format csv", "disagree"),
        ("convert trace.txt --window 5", "START:END"),
        ("convert trace.txt --max-size 1kB", "nothing is left"),
        ("convert trace.txt --first 1 --out trace.txt", "overwrite the input"),
        ("bound absent.csv", "absent.csv: No such file"),
        ("bound thirds.csv --time-limit 5", "only with --exact"),
    ],
)
def test_mistakes(cofair, line, cause):
    out, err = cofair(line, status=2)
    assert not out
    assert cause in err
    assert Path("trace.txt").read_text() == FACEBOOK


def test_logs_become_jobs_only_when_asked_and_summaries_count_them(cofair):
    Path("app").write_text(SPARK)
    assert read(cofair("convert app").out).jobs is None
    done = cofair("convert app --stages")
    assert read(done.out).coflow(1).after == ("stage-1",) and "1 job with 2 coflows" in done.err
    done = cofair("generate parameter-server --coflows 4 --iterations 3 --compute 1 --load 0.5")
    assert (
        content(read(done.out))[1] == parameter_server(coflows=4, iterations=3, compute=1, load=0.5).coflows()
    )
    assert "2 jobs with 12 coflows" in done.err and "arriving over" in done.err
