import configparser
from pathlib import Path

import numpy as np
import pytest
from small_workloads import unit_workload

from cofair.scheduler import (
    InputError,
    RunError,
    Scheduler,
    get_scheduler,
    registry,
    scheduler_names,
    simulate,
)

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"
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
        registry._plugins.cache_clear()

    yield install
    registry._plugins.cache_clear()


def test_the_example_package_adds_a_scheduler(install):
    project = configparser.ConfigParser()
    project.read(EXAMPLE / "pyproject.toml")
    install(
        {
            name: value.strip('"')
            for name, value in project['project.entry-points."cofair.schedulers"'].items()
        }
    )
    assert "narrowest" in scheduler_names()
    assert get_scheduler("narrowest").kind == "order"
    assert simulate(WORKLOAD, "narrowest").cct == pytest.approx([3, 2])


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
