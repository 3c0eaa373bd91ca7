"""Schedulers from a user's file, with no package."""

import json
import sys
from pathlib import Path

import pytest
from processes import COFAIR, started
from real_switch import controller
from studies import install_plugin, local_cluster, study, table

from cofair.controller import ApiError
from cofair.experiments import compare
from cofair.scheduler import Scheduler, scheduler_names
from cofair.workloads import read_workload

# On one link of 1 MB/s. The average CCT is 2.5 s with the small one first, and 3.5 s with the large.
JOBS = "coflow,src,dst,size\nlarge,0,0,3MB\nsmall,0,0,1MB\n"
SMALL_FIRST, LARGE_FIRST = 2.5, 3.5
HEAD = "import numpy as np\nfrom cofair.scheduler import Scheduler\n"
ORDER = "def order(backlog, goal):\n    {}\n    return np.argsort({} * backlog.load.sum(axis=1))\n"
TAIL = "mine = Scheduler('by-size', 'for a test', order=order)\n"


def write(top="", inside="pass", sign="1", folder=Path()):
    (folder / "my.py").write_text(f"{HEAD}{top}\n{ORDER.format(inside, sign)}{TAIL}")


def studied(*flags):
    saved = study(Path("out"), "jobs.csv", "--rate", "1MB/s", "--schedulers", "my.py:mine", *flags)
    return saved["rows"][0]["avg_cct"]["mean"]


@pytest.mark.parametrize("name", ["mine", "by-size", "order"])
def test_a_scheduler_is_found_by_its_variable_its_name_or_its_function(cofair, name):
    write()
    runs = cofair(f"simulate jobs.csv --rate 1MB/s --schedulers my.py:{name},fifo --json")["runs"]
    found = [(run["scheduler"], run["summary"]["avg_cct"]) for run in runs]
    assert found == [(name, SMALL_FIRST), ("fifo", LARGE_FIRST)]


@pytest.mark.parametrize(
    ("top", "named", "cause"),
    [
        ("", "other.py:mine", "cannot read other.py: No such file"),
        ("", "my.py:min", "no Scheduler or function 'min': choose from my.py:mine"),
        ("", "my.py", "name a scheduler of my.py: choose from my.py:mine"),
        ("1 / 0", "my.py:mine", "my.py, line 3: ZeroDivisionError"),
        ("def (", "my.py:mine", "SyntaxError"),
        ("raise SystemExit(0)", "my.py:mine", "line 3: SystemExit"),
        ("cofair = Scheduler('x', '')", "my.py:cofair", "cofair is the name of another scheduler"),
        ("", "my.py:mine,./my.py:mine", "two schedulers are named mine"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(cofair, top, named, cause):
    write(top)
    assert cause in cofair(f"simulate jobs.csv --schedulers {named}", status=2)


def test_the_list_has_a_line_for_each_and_says_where_it_runs(cofair):
    write()
    lines = {
        line.split()[0]: " ".join(line.split()[1:])
        for line in cofair("schedulers my.py:mine").splitlines()
        if line
    }
    assert lines.keys() >= set(scheduler_names()) and lines["mine"] == "S T C N for a test"
    runs = {one["name"]: one["runs"] for one in cofair("schedulers --json")["schedulers"]}
    assert runs["optimal"] == ["simulator"] and runs["varys"] == ["simulator", "testbed", "paced controller"]


@pytest.mark.parametrize(
    ("top", "inside", "sign", "edited", "content"),
    [
        ("from signs import SIGN", "pass", "SIGN", "signs.py", "SIGN = {}"),
        ("import signs", "pass", "signs.Of().sign()", "signs.py", "class Of:\n  def sign(self): return {}"),
        ("", "import signs", "signs.SIGN", "signs.py", "SIGN = {}"),
        ("", "pass", "int(np.loadtxt('sign.txt'))", "sign.txt", "{}"),
    ],
    ids=["a constant", "a class", "a late import", "a data file"],
)
def test_an_edit_to_what_it_uses_runs_again_and_no_edit_resumes(
    cofair, capsys, monkeypatch, top, inside, sign, edited, content
):
    monkeypatch.setitem(sys.modules, "signs", None)  # so that it is gone after the test
    del sys.modules["signs"]
    write(top, inside, sign)
    for value, average, resumes in (
        ("+1", SMALL_FIRST, False),
        ("-1", LARGE_FIRST, False),
        ("-1", LARGE_FIRST, True),
    ):
        Path(edited).write_text(content.format(value))
        assert studied() == average
        assert ("Resuming" in capsys.readouterr().err) == resumes
    sys.modules.setdefault("signs", None)


def test_an_installed_plugin_runs_again_after_an_edit_to_a_module_that_it_imports(cofair, tmp_path):
    environment = install_plugin(tmp_path, "import signs; return [0, 1][:: signs.SIGN]")
    for sign, average in ((1, LARGE_FIRST), (-1, SMALL_FIRST)):
        Path("signs.py").write_text(f"SIGN = {sign}")
        flags = ["--rate", "1MB/s", "--schedulers", "mine", "--workers", "1", "--out", "out", "--json"]
        with started("study", "jobs.csv", *flags, env=environment) as process:
            printed = process.stdout.readline()  # The plots are of no interest.
        assert json.loads(printed)["rows"][0]["avg_cct"]["mean"] == average


def test_a_dask_worker_needs_no_files_and_keeps_no_old_version(cofair, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "late", None)
    with local_cluster(tmp_path, workers=1) as cluster:
        (tmp_path / "private").mkdir()
        monkeypatch.chdir(tmp_path / "private")
        Path("jobs.csv").write_text(JOBS)
        write("import early", "import late", "early.sign() * late.SIGN")
        for early, late, average in ((1, 1, SMALL_FIRST), (1, -1, LARGE_FIRST), (-1, -1, SMALL_FIRST)):
            Path("early.py").write_text(f"def sign(): return {early}")
            Path("late.py").write_text(f"SIGN = {late}")
            if sys.modules["late"] is None:
                del sys.modules["late"]
            assert studied("--dask", cluster.scheduler_address) == average


def test_a_study_file_finds_a_scheduler_from_its_own_folder(cofair):
    Path("paper").mkdir()
    write(folder=Path("paper"))
    Path("paper/s.toml").write_text(
        'format = 1\nworkloads = ["../jobs.csv"]\nschedulers = ["fifo", "my.py:mine"]\nbaseline = "mine"'
    )
    study(Path("out"), "paper/s.toml", "--rate", "1MB/s")
    assert [float(run["avg_cct_ratio"]) for run in table("out/simulated-runs.csv")] == [1.4, 1]


def test_only_the_controllers_own_command_line_loads_a_file(cofair, tmp_path):
    write()
    Path("asked.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\ndef x(backlog, goal): ...")
    command = [*COFAIR, "controller", "--openflow", "127.0.0.1:0"]
    with controller(command, "--ports", 2, "--scheduler", "my.py:mine") as (_, client):
        assert client.policy().scheduler == "mine"
        for name in ("asked.py:x", "my.py:mine"):
            with pytest.raises(ApiError, match="there is no scheduler"):
                client.set_policy(scheduler=name)
        client.set_policy(scheduler="fifo")
        assert client.set_policy(scheduler="mine").scheduler == "mine"
    assert not Path("ran").exists()


@pytest.mark.testbed
@pytest.mark.untimed
def test_the_testbeds_controller_runs_an_object_that_no_file_holds(cofair):
    def by_size(sign):
        return lambda backlog, goal: (sign * backlog.load.sum(axis=1)).argsort()

    own = [Scheduler(name, "", order=by_size(sign)) for name, sign in (("up", 1), ("down", -1))]
    result = compare(read_workload("jobs.csv"), own, rate=1.25e6, scale=0.25, mtu=1500, attempts=1)
    firsts = {run.scheduler: min(run.coflows, key=lambda one: one.cct).id for run in result.runs}
    assert firsts == {"up": "small", "down": "large"}
