"""What is saved when output has nowhere to go, or an export is cut short. And what tables say of marks."""

import errno
import json
import os
from pathlib import Path

import pytest
from processes import started
from studies import study, table

from cofair.cli.main import run
from cofair.experiments import saving
from cofair.experiments.report import figures, plots
from cofair.experiments.study import export
from cofair.experiments.wording import plain

JOBS = "coflow,src,dst,size\nمی‌خواهم,0,0,3MB\n東京　A,0,0,1MB\n"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".sqlite"}


def test_a_closed_pipe_loses_no_file(cofair):
    reader, writer = os.pipe()
    os.close(reader)
    flags = ["--schedulers", "fifo", "--report", "page.html"]
    with started("simulate", "jobs.csv", *flags, stdout=writer, stderr=writer) as process:
        os.close(writer)
        assert process.wait() == 1
    page = Path("page.html").read_text(encoding="utf-8")
    assert page.rstrip().endswith("</html>") and "می‌خواهم" in page and "東京　A" in page


@pytest.mark.parametrize("command", ["order jobs.csv --json", "generate mapreduce --json"])
def test_a_full_disk_gives_one_message_and_loses_no_file(cofair, command):
    with open("/dev/full", "w") as full, started(*command.split(), "--out", "a.json", stdout=full) as process:
        said = process.stderr.read()
        assert process.wait() == 1
    assert said.endswith("cofair: error: cannot write to standard output: No space left on device\n")
    assert "Traceback" not in said and json.loads(Path("a.json").read_text(encoding="utf-8"))["format"] == 1


@pytest.mark.parametrize(("mishap", "status"), [(KeyboardInterrupt, 130), (OSError(errno.ENOSPC, "full"), 1)])
def test_an_export_that_is_cut_short_leaves_the_old_study_whole(cofair, monkeypatch, mishap, status):
    study(Path("out"), "jobs.csv")
    Path("out/simulated-jain.pdf").write_text("of the first study")
    before, syncs = contents(Path("out")), []

    def sync(descriptor):
        syncs.append(descriptor)
        if len(syncs) == 5:
            raise mishap

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(export, "figures", lambda *_: ())
    cofair("study jobs.csv --phi volume --workers 1 --out out", status=status)
    assert contents(Path("out")) == before


def test_an_interruption_among_the_last_steps_leaves_only_the_new_files(tmp_path, monkeypatch):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    rename, seen = Path.replace, []

    def interrupted(draft, destination):
        rename(draft, destination)
        seen.append({path.read_text() for path in tmp_path.iterdir()})
        if len(seen) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), saving.together([tmp_path / "stale"]):
        for name in "ab":
            saving.write_text(tmp_path / name, "new")
    assert contents(tmp_path) == {"a": b"new", "b": b"new"} and seen == [{"new"}] * 2


def test_a_results_export_is_whole_keeps_its_ids_and_is_marked_without_titles(cofair, monkeypatch):
    every = figures.result_plots
    monkeypatch.setattr(figures, "result_plots", lambda result: [next(every(result))])
    cofair("simulate jobs.csv --schedulers fifo --out r.json")
    Path("out").mkdir()
    Path("out/r-simulated-deadlines.pdf").write_text("of an earlier result")
    cofair("report r.json --export out --formats svg --no-titles")
    before = contents(Path("out"))
    assert [line["id"] for line in table("out/r-simulated-coflows.csv")] == ["می‌خواهم", "東京　A"]
    drawn = before["r-simulated-summary.svg"].decode()
    assert "<!-- simulated -->" in drawn and "SIMULATED" not in drawn and len(before) == 4

    cofair("simulate jobs.csv --schedulers sebf --out r.json")
    monkeypatch.setattr(plots, "render", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    assert run(["report", "r.json", "--export", "out"]) == 130 and contents(Path("out")) == before


@pytest.mark.parametrize("text", ["a\xa0b", "क्‍ष", "שלום\u200f1", "ภาษา\u200bไทย", "👩‍👩‍👧", "ᠬᠠᠷ\u180eᠠ"])
def test_ordinary_spelling_is_shown_as_it_is(text):
    assert plain(text) == text


@pytest.mark.parametrize("text", ["a\u200cb", "א\u202eb", "א\u2067", "東\x1b[2J", "東\u2028", "\u200b\u200b"])
def test_what_hides_or_reorders_is_still_an_escape(text):
    assert plain(text).isprintable() and "\\" in plain(text)


@pytest.mark.parametrize(
    ("command", "allocation", "marks"),
    [
        ("simulate jobs.csv", "greedy", []),
        ("simulate jobs.csv --classes 7", "fair", []),
        ("tradeoff jobs.csv --allocation fair", "fair", ["> marks the one chosen", "1.2x is 1.2 times"]),
        ("study jobs.csv --workers 1 --out out", "greedy", ["~ marks", "(viol.)", "p95 is"]),
    ],
)
def test_a_table_explains_its_marks_and_its_allocation_beneath(
    cofair, monkeypatch, command, allocation, marks
):
    monkeypatch.setattr(export, "figures", lambda *_: ())
    beneath = " ".join(cofair(command).rpartition("──")[2].partition("\n\n")[2].split())
    for words in (
        "× min is the largest slowdown over",
        f"The simulator used the {allocation} allocation",
        *marks,
    ):
        assert words in beneath
