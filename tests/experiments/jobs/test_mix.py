"""`cofair compare --mix`: its file, its figures, and its verdict on runs that are disturbed on purpose."""

import csv
import json
import sys
from pathlib import Path

import pytest
from processes import cofair

from cofair.experiments import Job, SwitchSpec, Testbed, load_result, read_mix
from cofair.experiments.jobs.scoring import score_jobs
from cofair.experiments.jobs.together import play
from cofair.scheduler.support.errors import InputError, RunError

RING = [sys.executable, str(Path(__file__).with_name("programs") / "ring.py")]
JOB = {"name": "a", "hook": "torch", "hosts": "0-1", "command": "true"}


def write_mix(folder, *jobs, **more):
    (folder / "mix.json").write_text(json.dumps({"jobs": jobs, **more}))
    return folder / "mix.json"


def test_a_file_gives_its_jobs_in_its_own_folder(tmp_path):
    other = {"name": "b", "hosts": [2, 0], "command": ["a b", "$c"], "start": 3}
    mix = read_mix(write_mix(tmp_path, JOB | {"command": "go 'a b' $c"}, other, format=1, rate="8Mbit"))
    first = Job("a", ("go", "a b", "$c"), (0, 1), "torch", 0, tmp_path)
    assert (mix.jobs, mix.rate) == ((first, Job("b", ("a b", "$c"), (2, 0), None, 3, tmp_path)), 1e6)


@pytest.mark.parametrize(
    ("jobs", "more", "cause"),
    [
        ([], {}, "jobs: "),
        ([JOB, JOB], {}, "two jobs are called 'a'"),
        ([JOB | {"hook": None}], {}, "no job has a hook"),
        ([JOB | {"hook": "jax"}], {}, r"jobs\[0\].hook"),
        ([JOB | {"hosts": "0..3"}], {}, r"jobs\[0\].hosts.*as in 0-3"),
        ([JOB | {"command": "go 'a"}], {}, r"jobs\[0\].command.*quotation"),
        ([JOB | {"command": ""}], {}, "needs a command"),
        ([JOB | {"start": -1}], {}, "0 seconds or more"),
        ([JOB | {"host": "0"}], {}, "no such field"),
        ([JOB], {"format": 2}, "format"),
        ([JOB], {"rate": 20}, "rate: "),
    ],
)
def test_a_wrong_file_is_refused_with_its_field(tmp_path, jobs, more, cause):
    with pytest.raises(InputError, match=cause):
        read_mix(write_mix(tmp_path, *jobs, **more))


@pytest.mark.parametrize(("field", "value"), [("jobs", "[]"), ("hosts", '"2-3"')])
def test_a_repeated_field_is_refused(tmp_path, field, value):
    path = write_mix(tmp_path, JOB)
    path.write_text(path.read_text().replace(f'"{field}"', f'"{field}": {value}, "{field}"'))
    with pytest.raises(InputError, match=f"the field '{field}' twice"):
        read_mix(path)


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--scale", 2], "--scale is for a workload"), ([], "no program 'nothing'")]
)
def test_what_cannot_run_is_refused_before_a_testbed_starts(tmp_path, flags, cause):
    done = cofair("compare", "--mix", write_mix(tmp_path, JOB | {"command": "nothing"}), *flags)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


@pytest.mark.testbed
@pytest.mark.slow
def test_a_small_job_beside_a_large_one(tmp_path):
    large = JOB | {"name": "large", "command": [*RING, "3750000", "1"]}
    small = JOB | {"name": "<small>", "command": [*RING, "500000", "2"], "start": 0.5}
    out, page = tmp_path / "out.json", tmp_path / "out.html"
    flags = "--schedulers", "cofair,fair", "--out", out, "--report", page
    done = cofair("compare", "--mix", write_mix(tmp_path, large, small), *flags)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "ran alone" in done.stdout and "Minimum possible" not in done.stdout
    ordered, shared = load_result(out).runs
    # The large job needs 3 s alone, and waits for the small one's 0.8 s under either.
    assert [job.median_slowdown for job in ordered.jobs] == pytest.approx([3.8 / 3, 1], rel=0.15)
    assert [job.median_slowdown for job in shared.jobs] == pytest.approx([3.8 / 3, 2], rel=0.15)
    for job, size in zip(ordered.jobs, (7.5e6, 2e6), strict=True):
        assert (job.overlap, job.registered_bytes) == (1, size)
        assert job.wire_bytes == pytest.approx(size, rel=0.01)
    assert "&lt;small&gt;" in page.read_text()
    assert cofair("report", out, "--export", tmp_path, "--formats", "svg").returncode == 0
    with (tmp_path / "out-measured-jobs.csv").open() as rows:
        assert [row["name"] for row in csv.DictReader(rows)] == ["large", "<small>"] * 2


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec.uniform(2, 1.25e6, duplex=True)) as bed:
        yield bed


def ring(bed, *arguments):
    return play(bed.api, bed.spec, [Job("a", (*RING, *map(str, arguments)), (0, 1), "torch")], print)


def failed(played, alone):
    run = score_jobs(played, {"a": alone}, "cofair", "plain")
    return {check.name for check in run.evidence if not check.ok}


@pytest.mark.testbed
def test_each_check_of_the_hooks_fails_when_it_should(bed):
    honest, modest = ring(bed, 500_000, 2), ring(bed, 500_000, 2, "modest")
    assert failed(honest, honest) == set()
    assert failed(modest, modest) == {
        "registered against sent, worst job",
        "checks that failed in the runs alone",
    }
    assert failed(ring(bed, 500_000, 2, "growing"), honest) == {"coflows with no time alone"}
    assert failed(ring(bed, 500_000, 2, "forgetful"), honest) == {"jobs that were not scheduled throughout"}
    unseen = score_jobs(ring(bed, 250_000, 3, "secretive"), {"a": ring(bed, 250_000, 1)}, "cofair", "plain")
    [check] = [check for check in unseen.evidence if check.name == "bytes that missed their rule, worst job"]
    assert 33 < check.value < 67  # two rounds of three, less what the first one's rule took before it went
    assert (check.kind, unseen.trusted) == ("input", False)
    assert (unseen.summary.violations, unseen.summary.stretch_index) == (None, None)
    rule = "priority=40000,ip,nw_dst=10.0.1.0/24"
    bed.run(["ovs-ofctl", "add-flow", "s1", f"{rule},actions=output:2"])
    try:
        assert "bytes that missed their rule, worst job" in failed(ring(bed, 500_000, 2), honest)
    finally:
        bed.run(["ovs-ofctl", "--strict", "del-flows", "s1", rule])


@pytest.mark.testbed
@pytest.mark.slow
def test_coflows_in_quick_succession_beside_a_rival_do_not_miss_their_rules(bed):
    large = Job("large", (*RING, "6000000", "1"), (0, 1), "torch")
    small = Job("small", (*RING, "50000", "50"), (0, 1), "torch", 0.3)
    played = play(bed.api, bed.spec, [large, small], print)
    assert played.payload(played.outcomes[1], scheduled=True) == pytest.approx(5e6, rel=0.02)


@pytest.mark.testbed
def test_a_job_that_fails_ends_the_others_and_says_why(bed):
    jobs = [Job("slow", ("sleep", "100"), (0,)), Job("bad", ("sh", "-c", "echo because; exit 4"), (1,))]
    with pytest.raises(RunError, match=r"(?s)'bad' ended with status 4.*\[h1\] because"):
        play(bed.api, bed.spec, [*jobs, Job("late", ("true",), (0,), start=100)], print)
