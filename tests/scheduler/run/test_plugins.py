import configparser
import json
import os
from pathlib import Path

import numpy as np
import pytest
from processes import cofair
from small_workloads import random_workload, unit_workload

from cofair.cli.main import run
from cofair.scheduler import (
    Backlog,
    InputError,
    RunError,
    Scheduler,
    get_scheduler,
    rate_session,
    scheduler_names,
    simulate,
)
from cofair.scheduler.run import registry

EXAMPLE = Path(__file__).parents[3] / "examples" / "plugin"
WORKLOAD = unit_workload([(0, 0, 1), (1, 1, 1)], [(0, 0, 2)])


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Leave entry points on the path as pip would."""

    def install(points):
        info = tmp_path / "example-0.1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: example\nVersion: 0.1\n")
        lines = [f"{name} = {value}" for name, value in points.items()]
        (info / "entry_points.txt").write_text("\n".join(["[cofair.schedulers]", *lines]))
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLE)
        monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{EXAMPLE}", prepend=os.pathsep)
        registry._plugins.cache_clear()

    yield install
    registry._plugins.cache_clear()


@pytest.fixture
def example(install):
    project = configparser.ConfigParser()
    project.read(EXAMPLE / "pyproject.toml")
    install(
        {
            name: value.strip('"')
            for name, value in project['project.entry-points."cofair.schedulers"'].items()
        }
    )


def test_the_example_package_adds_a_scheduler(example):
    assert "narrowest" in scheduler_names()
    assert get_scheduler("narrowest").kind == "order"
    assert simulate(WORKLOAD, "narrowest").cct == pytest.approx([3, 2])


@pytest.mark.parametrize(("option", "short"), [([], 4 / 3), (["bias=0"], 2), (["bias=2"], 10 / 9)])
def test_the_example_rate_scheduler_gets_its_option_from_the_command(
    example, tmp_path, capsys, option, short
):
    # On one link, the short coflow has 3^bias times the long one's rate until it ends.
    (tmp_path / "jobs.csv").write_text("coflow,src,dst,size\nshort,0,0,1\nlong,0,0,3\n")
    line = ["simulate", str(tmp_path / "jobs.csv"), "--rate=1B/s", "--schedulers=weighted,cofair", "--json"]
    assert run([*line, *(f"--option={one}" for one in option)]) == 0
    coflows = json.loads(capsys.readouterr().out)["runs"][0]["coflows"]
    assert [one["cct"] for one in coflows] == pytest.approx([short, 4])
    assert run([*line, "--option=bias=9"]) == 2
    assert "bias must be a number from 0 to 4, not '9'" in capsys.readouterr().err


@pytest.mark.testbed
@pytest.mark.parametrize("bias", [0.5, 2])
def test_the_example_rate_scheduler_gets_its_option_on_packets(example, tmp_path, bias):
    # The short coflow's slowdown would be 2 with no scheduling, and 4/3 with the default bias.
    (tmp_path / "jobs.csv").write_text("coflow,src,dst,size\nshort,0,0,1.5MB\nlong,0,1,4.5MB\n")
    flags = f"--schedulers weighted --option bias={bias} --rate 10Mbit --mtu 1500 --json"
    done = cofair("compare", tmp_path / "jobs.csv", *flags.split())
    assert done.returncode in (0, 3), done.stderr  # 3 is a verdict on the machine
    result = json.loads(done.stdout)
    assert result["backend"] == "testbed"
    coflows, slowdowns = result["runs"][0]["coflows"], [1 + 3**-bias, 4 / 3]
    assert [one["predicted_cct"] / one["isolation"] for one in coflows] == pytest.approx(slowdowns, rel=0.01)
    assert [one["slowdown"] for one in coflows] == pytest.approx(slowdowns, rel=0.06)


def test_the_example_rate_scheduler_keeps_links_busy(example):
    assert get_scheduler("weighted").runs_on_packets
    for seed in range(20):
        workload = random_workload(seed, coflows=6)
        rate = rate_session("weighted", workload.fabric).rates(workload.ids, Backlog.from_workload(workload))
        used = np.r_[np.bincount(workload.src, rate, 4), np.bincount(workload.dst, rate, 4)]
        used /= workload.fabric.capacity
        assert np.maximum(used[workload.src], used[4 + workload.dst])[workload.size > 0] == pytest.approx(1)


def test_a_plugin_keeps_a_name_that_a_built_in_took_later(install):
    install({"lcf": "cofair_narrowest:narrowest"})
    assert scheduler_names().count("lcf") == 1
    assert get_scheduler("lcf").order.__module__ == "cofair_narrowest"


def test_a_broken_plugin_fails_alone_and_none_replaces_a_built_in(install):
    install({"missing": "no_such_module:x", "wrong": "math:pi", "cofair": "cofair_narrowest:narrowest"})
    assert scheduler_names().count("cofair") == 1
    assert simulate(WORKLOAD, "cofair").cct == pytest.approx([1, 3])
    with pytest.raises(InputError, match="cannot be loaded from no_such_module:x"):
        get_scheduler("missing")
    with pytest.raises(InputError, match=r"must be a cofair\.scheduler\.Scheduler"):
        get_scheduler("wrong")


@pytest.mark.parametrize("places", [[0, 0], [0], [1, 2], None])
def test_an_order_must_name_each_coflow_once(places):
    with pytest.raises(RunError, match="each of the 2 coflows once"):
        simulate(WORKLOAD, Scheduler("bad", "", order=lambda backlog, goal: places))


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ([1, 1, 1], "more than a link carries"),
        ([1, 1, -1], "negative"),
        ([np.nan, 0, 0], "negative"),
        ([0, 0, 0], "never end"),
        ([1], "1 rates for 3 flows"),
    ],
)
def test_rates_must_be_possible(rates, message):
    class Session:
        def rates(self, ids, backlog):
            return rates

    with pytest.raises(RunError, match=message):
        simulate(WORKLOAD, Scheduler("bad", "", session=lambda fabric, options: Session()))


def test_a_session_is_asked_again_when_its_rates_lapse():
    class Session:
        rates_last_s = 1.0

        def rates(self, ids, backlog):
            return [0.25 if backlog.now < 1 else 1.0]

    slow_start = Scheduler("slow-start", "", session=lambda fabric, options: Session())
    assert simulate(unit_workload([(0, 0, 2)]), slow_start).cct == pytest.approx([2.75])
    Session.rates_last_s = 0.0
    with pytest.raises(RunError, match="must be above 0"):
        simulate(unit_workload([(0, 0, 2)]), slow_start)
