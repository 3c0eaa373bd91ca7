"""A program written against a release keeps working. The folders here hold what each release offered."""

import json
import os
import pkgutil
import subprocess
from pathlib import Path

import pytest
import surface
from processes import COFAIR

RELEASE = Path(__file__).parent / "f5f5ce1"
RELEASED = json.loads((RELEASE / "surface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today():
    return surface.surface()


def assert_takes_every_old_call(old, new):
    in_place = [one for one in old if one[1] in POSITIONAL]
    assert [one[:2] for one in new[: len(in_place)]] == [one[:2] for one in in_place]
    by_name = {name: default for name, _, default in new}
    for name, _, default in old:
        assert name in by_name
        assert default is None or by_name.pop(name) == default, name
    required = {name for name, kind, default in new if default is None and not kind.startswith("VAR_")}
    assert required <= {name for name, _, default in old if default is None}


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_python_name_keeps_its_parameters_and_members(path, today):
    old, new = RELEASED["names"][path], surface.describe(pkgutil.resolve_name(path))
    assert path in today["names"], "it has left __all__"
    assert_takes_every_old_call(old.get("parameters", []), new.get("parameters", []) if old else [])
    for name, parameters in old.get("members", {}).items():
        assert_takes_every_old_call(parameters, new["members"][name])
    assert set(old.get("caught_as", ())) <= set(new.get("caught_as", ()))


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags(command, today):
    old, new = RELEASED["commands"][command], today["commands"][command]
    for flag, facts in old.items():
        assert set(facts["choices"]) <= set(new[flag]["choices"] or facts["choices"]), flag
        assert new[flag] | {"choices": facts["choices"], "required": facts["required"]} == facts, flag
    assert {flag for flag in new if new[flag]["required"]} <= {flag for flag in old if old[flag]["required"]}


def test_the_routes_keep_their_answers_and_fields(today):
    for route, statuses in RELEASED["statuses"].items():
        assert set(statuses) <= set(today["statuses"][route]), route
    for name, schema in RELEASED["schemas"].items():
        assert set(schema["fields"]) <= set(today["schemas"][name]["fields"]), name
    for sent_by_users in ("NewCoflow", "NewFlow", "PolicyChange", "Layout", "Port", "Host"):
        required = today["schemas"][sent_by_users]["required"]
        assert set(required) <= set(RELEASED["schemas"][sent_by_users]["required"])


def test_the_schedulers_keep_their_names(today):
    assert RELEASED["schedulers"].keys() <= today["schedulers"].keys()


def test_the_released_plugin_runs():
    argv = [*COFAIR, "order", RELEASE / "workload.json", "--scheduler", "narrowest", "--json"]
    environment = os.environ | {"PYTHONPATH": str(RELEASE / "plugin")}
    done = subprocess.run(argv, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["order"] == ["007", "late", "etl", "größe/1"]
