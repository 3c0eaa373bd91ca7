"""What reaches the processes inside the testbed from the place where it was started."""

import os
from pathlib import Path

import pytest

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(120)]

PLUGIN = Path(__file__).parents[2] / "release" / "f5f5ce1" / "plugin"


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
