"""What reaches the processes inside the testbed from the place where it was started."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from processes import COFAIR

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(120)]

PLUGIN = Path(__file__).parents[2] / "release" / "f5f5ce1" / "plugin"


@pytest.mark.untimed
def test_the_working_folder_is_not_imported_from_but_pythonpath_is(tmp_path, monkeypatch):
    for name in ("queue", "mininet", "runpy", "flask", "cofair"):
        (tmp_path / f"{name}.py").write_text(f"raise SystemExit('{name}.py was imported')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.path.relpath(PLUGIN))
    with (
        Testbed(SwitchSpec.uniform(1, 1e6), policy={"scheduler": "narrowest"}) as bed,
        Client(bed.api) as api,
    ):
        assert api.policy().scheduler == "narrowest"


@pytest.mark.untimed
def test_a_stock_tcp_runs_without_the_machines_root(tmp_path):
    (tmp_path / "one.csv").write_text("coflow,src,dst,size\none,0,0,1MB\n")
    flags = ["--tcp", "cubic", "--rate", "2Mbit", "--mtu", "1500", "--schedulers", "cofair", "--json"]
    flags += ["--attempts", "1"]
    argv = ["unshare", "--user", "--map-root-user", *COFAIR, "compare", tmp_path / "one.csv", *flags]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.returncode in (0, 3), done.stderr  # with no real-time priority, it may be untrusted
    [run] = json.loads(done.stdout)["runs"]
    assert run["transport"]["tcp"] == "cubic" and run["coflows"][0]["cct"] == pytest.approx(4, rel=0.3)
