"""Which runs are tried again, and how the attempts that were set aside are kept and shown."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import pytest
from jobs import RATE, job, jobs, run_with, shell
from sample_results import measured
from studies import study, table
from waiting import eventually

from cofair.cli.tables import print_result
from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed, compare, load_result, submit
from cofair.experiments.measured import measurement
from cofair.experiments.measured.attempts import attempted
from cofair.experiments.measured.measurement import describe_switch
from cofair.experiments.report.page import write_report
from cofair.experiments.results import Check, Transport
from cofair.scheduler import InputError, RunError


def failing(*kinds, avg_cct=1.0):
    run = measured().runs[0]
    run.evidence += [
        Check(name=kind, value=2, limit=1, unit="%", ok=False, cause=f"<{kind}>", remedy="-", kind=kind)
        for kind in kinds
    ]
    run.trusted, run.summary.avg_cct = not kinds, avg_cct
    return run


def out_of(runs, attempts):
    left = iter(runs)
    return attempted(lambda step: next(left), "Run", attempts)


@pytest.mark.parametrize(
    ("kinds", "is_repeated"),
    [
        ((), False),
        (("machine",), True),
        (("timing", "machine"), True),
        (("timing", "meddling"), False),
        (("machine", "input"), False),
        (("other",), False),
    ],
)
def test_only_a_run_that_the_machine_or_timing_spoiled_is_tried_again(kinds, is_repeated):
    first, second = failing(*kinds), failing()
    assert out_of([first, second], 2) is (second if is_repeated else first)
    assert out_of([first, second], 1) is first and not first.set_aside


def test_the_last_attempt_stands_whatever_its_figures():
    run = out_of(
        [failing("machine", avg_cct=1), failing("timing", avg_cct=2), failing("timing", avg_cct=9)], 3
    )
    assert (run.trusted, run.summary.avg_cct) == (False, 9)
    assert [(one.cause, one.summary.avg_cct) for one in run.set_aside] == [("<machine>", 1), ("<timing>", 2)]


def test_an_attempt_that_breaks_off_does_not_lose_the_one_before():
    def measure(step):
        if "attempt 2 of 2" in step:
            raise RunError("a flow failed")
        return failing("machine")

    run = attempted(measure, "Run", 2)
    assert not run.trusted and "a flow failed" in run.notes[-1]


@pytest.mark.parametrize("attempts", [0, 1.5])
def test_attempts_are_whole_and_at_least_one(attempts):
    with pytest.raises(InputError, match="at least one attempt"):
        compare(jobs(job("a", 0, 0, 1)), attempts=attempts)


def test_what_was_set_aside_is_saved_and_counted_under_the_table(tmp_path, capsys):
    result = measured()
    result.runs[0] = out_of([failing("machine", avg_cct=7), failing()], 2)
    (tmp_path / "result.json").write_text(result.to_json())
    first, second = json.loads(result.to_json())["runs"]
    assert (first["set_aside"][0]["summary"]["avg_cct"], second["set_aside"]) == (7, [])
    print_result(result := load_result(tmp_path / "result.json"))
    said = " ".join(capsys.readouterr().out.split())
    assert "1 disturbed attempt was set aside" in said and "Set aside (cofair): <machine>" in said
    write_report([result], tmp_path / "page.html")
    assert "Set aside (cofair): &lt;machine&gt;" in (tmp_path / "page.html").read_text()


def test_an_unknown_is_saved_as_null_in_a_format_that_older_readers_refuse(tmp_path):
    whole, unbounded, uncounted = measured(), measured(min_slowdown=None), measured()
    uncounted.runs[0].transport = Transport(tcp="cubic", drops=None, retransmissions=3, timeouts=0)
    saved = [json.loads(result.to_json()) for result in (whole, unbounded, uncounted)]
    assert [document["format"] for document in saved] == [1, 3, 3]
    assert (saved[1]["min_slowdown"], saved[2]["runs"][0]["transport"]["drops"]) == (None, None)
    for document in saved:
        (tmp_path / "result.json").write_text(json.dumps(document))
        assert json.loads(load_result(tmp_path / "result.json").to_json()) == document


def test_every_setting_of_the_switch_is_recorded():
    settings = describe_switch(SwitchSpec((RATE,), (RATE,), retransmit_seconds=77))
    assert {field.name for field in fields(SwitchSpec)} - settings.keys() == {"ingress", "egress"}
    assert settings["retransmit_seconds"] == 77


@pytest.mark.testbed
@pytest.mark.untimed
def test_a_measured_study_tries_again_by_default_and_says_so(tmp_path, monkeypatch, capsys):
    verdicts = iter([failing("machine"), failing()])

    def judge(run, evidence):
        verdict = next(verdicts)
        run.evidence, run.trusted = verdict.evidence, verdict.trusted

    monkeypatch.setattr(measurement, "judge", judge)
    (tmp_path / "jobs.csv").write_text("coflow,src,dst,size\na,0,0,100kB\n")
    flags = "--backend", "testbed", "--schedulers", "cofair", "--rate", "10Mbit", "--set", "mtu=1500"
    document = study(tmp_path, tmp_path / "jobs.csv", *flags)
    [row], [run] = document["rows"], table(tmp_path / "measured-runs.csv")
    assert (row["n"], document["settings"]["attempts"], run["attempts_set_aside"]) == (1, 2, "1")
    assert [attempt["cause"] for attempt in row["set_aside"]] == ["<machine>"]
    assert "SET ASIDE and tried again: 1 disturbed attempt" in capsys.readouterr().out


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec((RATE,) * 2, (RATE,) * 2, retransmit_seconds=20)) as testbed:
        yield testbed


def stopping(bed, role, seconds, attempts):
    """The run in which the first coflow's sender or receiver is stopped until so long after its start."""
    workload = jobs(job("first", 0, 0, 0.4), job("second", 0, 1, 0.8))
    host, end = {"sender": ("tx0", "dst"), "receiver": ("rx0", "src")}[role]
    connections = ["ss", "--tcp", "--processes", "state", "established", end, "10.1.0.1"]
    with ThreadPoolExecutor() as pool, Client(bed.api) as client:
        running = pool.submit(submit, workload, bed.api, scheduler="cofair", attempts=attempts)
        start = eventually(client.coflows)[0].start
        pid = eventually(lambda: re.search(r"pid=(\d+)", bed.run(connections, node=host)))[1]
        shell(f"kill -STOP {pid}")(bed)
        time.sleep(max(start + seconds - time.time(), 0))
        shell(f"kill -CONT {pid}")(bed)
        return running.result().runs[0]


@pytest.mark.testbed
def test_a_standing_testbeds_own_settings_are_recorded(bed):
    settings = submit(jobs(job("a", 0, 0, 0.1)), bed.api, remedies="none").settings
    assert [settings[name] for name in ("retransmit_seconds", "remedies", "attempts")] == [20, "none", 1]


@pytest.mark.testbed
def test_a_receiver_that_gets_no_core_as_a_batch_starts_does_not_stop_its_flow(bed):
    run = stopping(bed, "receiver", 0.3, attempts=1)  # A buffer of 128 KiB would cost it 0.2 s.
    assert run.coflows[0].cct == pytest.approx(0.4, abs=0.08)


@pytest.mark.testbed
def test_a_run_with_a_stalled_sender_is_set_aside_with_that_cause(bed):
    run = stopping(bed, "sender", 0.1, attempts=2)
    [attempt] = run.set_aside
    assert "the sender of coflow 'first' on tx0 stalled" in attempt.cause
    assert "worse class" not in attempt.cause
    assert run.coflows[0].cct == pytest.approx(0.4, abs=0.08)


@pytest.mark.testbed
def test_a_run_that_was_meddled_with_is_not_tried_again(bed):
    run = run_with(bed, jobs(job("a", 0, 0, 1.5)), shell("ovs-ofctl del-flows s1 tcp"), attempts=2)
    assert (run.trusted, run.set_aside) == (False, [])
