import json
import os
import stat

import pytest
from sample_results import HOSTILE, distrust, measured

from cofair.cli.output import emit_result, write_text
from cofair.cli.tables import print_result
from cofair.scheduler import RunError


@pytest.fixture
def shown(capsys):
    def show(result):
        print_result(result)
        return capsys.readouterr().out

    return show


def row(text, scheduler, offset=0):
    lines = text.splitlines()
    return lines[offset + next(i for i, line in enumerate(lines) if line.startswith(f"{scheduler} "))].split()


def test_a_measured_row(shown):
    text = shown(measured())
    assert text.startswith("MEASURED on the testbed: jobs.csv") and "SIMULATED" not in text
    # One coflow is 1% above the target: within the tolerance, and counted in the brackets.
    assert " ".join(row(text, "cofair")[1:]) == "3.37 2.02 1.01 0 (1) 0.923 1.0% 1.0% 2.00 2.50"
    assert "by more than 5%" in text and "Trusted" in text


def test_repeats_have_intervals(shown):
    text = shown(measured(repeats=3))
    # The largest slowdowns are 2.02, 2.04 and 2.06, and t(2) is 4.30.
    assert (row(text, "cofair")[2], row(text, "cofair", 1)[1]) == ("2.04", "±0.05")
    assert "means of 3 runs of this one workload" in " ".join(text.split()) and "study`" in text


@pytest.mark.parametrize("phi", ["plain", "volume"])
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("name", ["sincronia", "cofair-refined"])
def test_everything_fits_80_columns(shown, phi, repeats, name):
    result = measured(schedulers=("cofair", name), repeats=repeats, phi=phi)
    distrust(result.runs[1], cause="long " * 40)
    text = shown(result)
    assert max(map(len, text.splitlines())) <= 80
    assert name != "sincronia" or text.count("scheduler ") == 1


def test_an_untrusted_run_is_marked_counted_and_explained(shown):
    result = measured(repeats=3)
    distrust(result.runs[4])
    text = shown(result)
    assert row(text, "cofair")[1:4] == ["(!)", "3.40", "2.04"]
    assert "(!)" not in row(text, "sincronia")
    assert "UNTRUSTED: 1 of 6 runs" in text and "Trusted" not in text
    assert "Cause (cofair #3): the CPU was 98% busy" in text and "Remedy: lower --rate" in text


def test_a_run_without_evidence_is_not_called_trusted(shown):
    result = measured()
    result.runs[0].evidence = []
    assert "Trusted" not in shown(result)


@pytest.mark.parametrize("finished", [0, 3])
def test_an_incomplete_result_says_so(shown, finished):
    result = measured(repeats=2, complete=False)
    del result.runs[finished:]
    text = " ".join(shown(result).split())
    assert "INCOMPLETE" in text
    assert not finished or "(cofair 2, sincronia 1)" in text


def test_measured_isolation_is_compared_with_the_computed(shown):
    result = measured()
    for coflow, ratio in zip(result.runs[0].coflows, (0.99, 1.02, 1.1), strict=True):
        coflow.measured_isolation = ratio * coflow.isolation
    text = " ".join(shown(result).split())
    assert "1.020 × their computed isolation time at the median (0.990 to 1.100" in text


def test_text_from_a_result_stays_text(shown):
    result = measured(schedulers=HOSTILE[4:6], settings={"source": HOSTILE[5]})
    result.runs[0].notes = HOSTILE
    text = shown(result)
    assert "\x1b" not in text and "\x07" not in text and "[bold red]x[/] :smile:" in text


def test_json_stands_alone_and_the_verdict_goes_beside_it(capsys, tmp_path):
    result = measured()
    distrust(result.runs[0])
    assert emit_result(result, as_json=True, out=tmp_path / "r.json") == 3
    out, err = capsys.readouterr()
    assert json.loads(out) == json.loads((tmp_path / "r.json").read_text())
    assert "UNTRUSTED" in err


def test_the_table_is_printed_even_if_saving_fails(capsys, tmp_path):
    with pytest.raises(RunError, match="cannot write"):
        emit_result(measured(), as_json=False, out=tmp_path / "gone" / "r.json")
    assert "MEASURED" in capsys.readouterr().out


def test_saving_keeps_a_link_and_the_mode(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    real.chmod(0o600)
    link.symlink_to(real)
    write_text(link, "new")
    assert link.is_symlink() and real.read_text() == "new" and stat.S_IMODE(real.stat().st_mode) == 0o600
    assert sorted(os.listdir(tmp_path)) == ["link", "real"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "r").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="No space"):
        write_text(tmp_path / "r", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
