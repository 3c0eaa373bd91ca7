"""`cofair study` as a user types it."""

import json
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import stats
from studies import finished, study, table

from cofair.cli.main import run
from cofair.cli.study import _described, command
from cofair.experiments.study.planning import in_turn, plan
from cofair.experiments.study.settings import typed
from cofair.experiments.study.trials import Trial
from cofair.scheduler import metrics, min_slowdown, simulate
from cofair.scheduler.run.registry import BUILT_IN
from cofair.workloads import GENERATORS, cut, mapreduce, write_workload

SMALL = ("--ports", 4, "--coflows", 6, "--schedulers", "cofair,sincronia")


def save(path, **settings):
    write_workload(mapreduce(**{"ports": 4, "coflows": 6} | settings), path, format="json")
    return path


def planned(*arguments):
    with command.make_context("study", [*map(str, arguments), "--out", "unused"]) as context:
        design = typed(_described(context.params))
    return design, plan(design, print)


def test_the_figures_are_those_of_the_simulator(tmp_path, capsys):
    flags = [
        "--seeds",
        5,
        "--vary",
        "load=0.5,2",
        "--vary",
        "phi=plain,volume",
        "--baseline",
        "fair",
        "--json",
    ]
    saved = study(tmp_path, *SMALL, "--schedulers", "cofair,fair", *flags)
    assert json.loads(capsys.readouterr().out) == saved and saved["format"] == 1
    assert len(saved["rows"]) == 8
    row = saved["rows"][6]
    assert (row["point"], row["scheduler"], row["n"]) == ({"load": 2, "phi": "volume"}, "cofair", 5)

    def expected(seed):
        jobs = mapreduce(ports=4, coflows=6, load=2, seed=seed)
        least, cct = min_slowdown(jobs, phi="volume"), simulate(jobs, "cofair", phi="volume").cct
        own = metrics(jobs, cct, phi="volume", target=least)
        return {
            "avg_cct": cct.mean(),
            "avg_cct_ratio": cct.mean() / simulate(jobs, "fair").cct.mean(),
            "max_slowdown": own.max_slowdown,
            "max_over_min": own.max_slowdown / least,
            "p95_slowdown": np.percentile(own.slowdown, 95),
            "violations": own.violations,
            "jain": own.jain,
        }

    by_seed = [expected(seed) for seed in range(5)]
    for key in by_seed[0]:
        values = [one[key] for one in by_seed]
        margin = stats.t.ppf(0.975, 4) * stats.sem(values)
        assert row[key] == pytest.approx({"mean": np.mean(values), "ci95": margin}), key


def test_a_difference_within_its_interval_is_said_plainly(tmp_path, capsys):
    """With no target, CoFair is Sincronia."""
    study(tmp_path, *SMALL, "--schedulers", "cofair,sincronia,fair", "--slowdown", "inf")
    printed = capsys.readouterr().out
    said = " ".join(printed.split())
    assert printed.startswith("SIMULATED") and max(map(len, printed.splitlines())) <= 80
    assert "No difference is shown between cofair and sincronia in average CCT" in said and "~1.000" in said
    assert "between fair and" not in said


@pytest.mark.parametrize("generator", GENERATORS)
def test_every_generator_can_be_studied(tmp_path, generator):
    things = "jobs" if generator == "jobs" else "coflows"
    small = [f"--{things}" if word == "--coflows" else word for word in SMALL]
    saved = study(tmp_path, generator, *small, "--seeds", 2, "--set", "mean-size=1MB")
    drawn = [GENERATORS[generator](ports=4, mean_size=1e6, seed=seed, **{things: 6}) for seed in (0, 1)]
    mean = np.mean([simulate(workload).cct.mean() for workload in drawn])
    assert saved["rows"][0]["avg_cct"]["mean"] == pytest.approx(mean)


def test_an_archive_gives_all_its_batches_and_a_copy_counts_once(tmp_path, capsys):
    with zipfile.ZipFile(tmp_path / "batches.zip", "w") as archive:
        for seed in range(3):
            archive.write(save(tmp_path / "batch", seed=seed), f"set/{seed}.txt")
        archive.writestr("__MACOSX/set/._0.txt", "junk")
    copy = tmp_path / "renamed.json"
    copy.write_text((tmp_path / "batch").read_text().replace('"c1"', '"other"'))
    rows = study(tmp_path, tmp_path / "batches.zip", copy, "--schedulers", "cofair,sincronia")["rows"]
    assert "2 duplicate" in capsys.readouterr().out and (rows[0]["n"], rows[0]["duplicate"]) == (3, 1)
    assert rows[0]["avg_cct_ratio"] == study(tmp_path, *SMALL, "--seeds", 3)["rows"][0]["avg_cct_ratio"]


def test_a_trace_is_stretched_to_each_load(tmp_path):
    rows = study(tmp_path, save(tmp_path / "trace", load=1), "--vary", "load=0.1,3", "--coflows", 5)["rows"]
    part = cut(mapreduce(ports=4, coflows=6, load=1), first=5, load=3)
    assert rows[3]["avg_cct"] == {"mean": pytest.approx(simulate(part).cct.mean()), "ci95": None}


def test_a_schedulers_option_and_the_classes_can_be_varied(tmp_path):
    flags = [
        "--schedulers",
        "aalo,fifo",
        "--seeds",
        1,
        "--vary",
        "threshold=1MB,1GB",
        "--vary",
        "classes=1,6",
    ]
    means = [row["avg_cct"]["mean"] for row in study(tmp_path, *SMALL, *flags)["rows"]]
    jobs = mapreduce(ports=4, coflows=6)
    assert means[0] == simulate(jobs, "aalo", options={"threshold": 1e6}).cct.mean() != means[4]
    assert means[1] == simulate(jobs, "fifo", allocation="fair", classes=1).cct.mean() != means[3]


def test_changed_settings_and_files_never_meet_old_results(tmp_path):
    def both_ways(*arguments):
        reused = study(tmp_path / "kept", *arguments)["rows"]
        assert reused == study(tmp_path / "new", *arguments, "--restart")["rows"]
        return json.dumps(reused)

    changes = [
        [],
        ["--phi", "volume"],
        ["--slowdown", "inf"],
        ["--load", 1],
        ["--classes", 1],
        ["--seeds", 4],
    ]
    outcomes = [both_ways(*SMALL, "--seeds", 3, *change) for change in changes]
    outcomes += [both_ways(save(tmp_path / "file", seed=seed)) for seed in (0, 1)]
    assert len(set(outcomes)) == len(outcomes)
    assert finished(tmp_path / "kept") == 5 * 6 + 2 + 2 * 3  # The fourth seed added only its own two runs.


def test_an_interrupted_study_says_how_to_go_on(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Trial, "run", mock.Mock(side_effect=[[], KeyboardInterrupt]))
    assert run(["study", "--workers", "1", "--out", str(tmp_path)]) == 130
    assert "the same command goes on" in capsys.readouterr().err and finished(tmp_path) == 1


def test_an_infeasible_target_on_every_workload_is_a_failure(tmp_path, capsys):
    [row, _] = study(tmp_path, *SMALL, "--seeds", 2, "--slowdown", 1.01, status=1)["rows"]
    assert (row["n"], row["failed"], row["avg_cct_ratio"]) == (0, 2, {"mean": None, "ci95": None})
    assert "the smallest feasible target is" in " ".join(capsys.readouterr().out.split())
    assert [line["use"] for line in table(tmp_path / "simulated-runs.csv")] == ["failed"] * 4


def test_a_file_says_what_flags_say_and_flags_override_it(tmp_path):
    save(tmp_path / "jobs.json", load=1)
    file = tmp_path / "paper.toml"
    file.write_text(
        '\ufeffformat = 1\r\nworkloads = ["jobs.json"]\r\nschedulers = ["fifo", "cofair"]\r\n'
        '[set]\r\nphi = "volume"\r\n[vary]\r\nload = [0.5, 2]\r\n',
        encoding="utf-8",
    )
    flags = [tmp_path / "jobs.json", "--schedulers", "fifo,cofair", "--phi", "volume"]
    assert study(tmp_path, file)["rows"] == study(tmp_path, *flags, "--vary", "load=0.5,2")["rows"]
    assert study(tmp_path, file, "--load", 1)["rows"] == study(tmp_path, *flags, "--load", 1)["rows"]


def test_the_example_is_five_schedulers_on_100_seeds():
    design, cells = planned(Path(__file__).parents[2] / "examples/study.toml")
    assert (len(design.schedulers), design.seeds, len(cells)) == (5, 100, 2500)


def test_the_table_of_all_schedulers_leaves_out_only_the_exact_solvers_and_those_for_jobs():
    design, _ = planned(Path(__file__).parents[2] / "examples/all-schedulers.toml")
    for_jobs = {"cofair-jobs", "sincronia-jobs", "aalo-jobs"}  # its workloads have no jobs
    assert set(design.schedulers) == set(BUILT_IN) - {"optimal", "optimal-static"} - for_jobs


def test_turns_on_the_testbed_are_shuffled_from_the_seed():
    def turns(*flags):
        trials = in_turn(*planned("--backend", "testbed", "--seeds", 30, *flags))
        return [(trial.source.arguments["seed"], *trial.schedulers) for trial in trials]

    assert turns() == turns("--order-seed", 0) != turns("--order-seed", 1)
    assert list(range(30)) == sorted(seed for seed, *_ in turns()) != [seed for seed, *_ in turns()]
    assert len({tuple(order) for _, *order in turns()}) == 6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--vary laod=1,2", "'laod' is not a setting of mapreduce"),
        ("--vary q=0.1,0.2", "'q' is not a setting of mapreduce"),
        ("--vary tcp=reno,cubic", "of the simulator"),
        ("--vary seed=1,2", "'seed' is not a setting"),
        ("--vary load=0.5,nan", "load: 'nan' is not a finite number"),
        ("--vary load=0.5,0.50", "same value twice"),
        ("--vary load=", "load: ''"),
        ("--vary load=1,2 --load 3", "load is given twice"),
        ("--vary ports=4,99999", "at ports=99999: ports must be"),
        ("--vary slowdown=min,0.5x", "no schedule of any workload"),
        ("--classes 7 --set allocation=greedy", "allocation 'fair'"),
        ("--baseline varys", "not one of the schedulers"),
        ("--option budget=3", "not an option of"),
        ("--seeds 1000000000000 --vary load=1,2", "too large: 6,000,000,000,000 runs"),
        ("--ports 200 --set mappers=200 --set reducers=200 --seeds 20000", "flows, where the limit"),
        ("--backend testbed --seeds 2000", "too large: 6,000 runs"),
        ("--backend testbed --schedulers cofair,optimal", "optimal is not measured"),
        ("--backend testbed --vary buffer=10,20", "a buffer needs --tcp"),
        ("--backend testbed --vary ports=8,200", "at ports=200: the testbed has 1 to 150"),
        ("--backend testbed --coflows 1000", "flows together"),
        ("--backend testbed --workers 2", "one run at a time"),
        ("empty.zip", "empty.zip: the archive is empty"),
        ("bad.zip", "bad.zip:notes.txt: line 1"),
        ("batch missing.csv", "missing.csv: No such file"),
        ("wide_narrow --seeds 3", "neither a file nor a generator (mapreduce, wide-narrow"),
        ("batch batch", "named twice"),
        ("batch --seeds 3", "seeds are for a generator"),
        ("batch mapreduce", "files or one generator"),
        ("batch --vary load=1,2", "all released together"),
        ("batch --coflows 7", "only 6 coflows"),
        ("future.toml", "has format 2"),
        ("typo.toml", "seed: a study has only"),
        ("broken.toml", "is not TOML"),
    ],
)
def test_what_is_wrong_is_refused_before_anything_runs(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    save("batch")
    zipfile.ZipFile("empty.zip", "w").close()
    with zipfile.ZipFile("bad.zip", "w") as archive:
        archive.write("batch")
        archive.writestr("notes.txt", "Read me")
    for name, text in {"future": "format = 2", "typo": "format = 1\nseed = 3", "broken": "[set"}.items():
        Path(f"{name}.toml").write_text(text)
    assert run(["study", *flags.split(), "--out", "out"]) == 2
    assert cause in capsys.readouterr().err and not Path("out").exists()
