"""Imports run one way: between packages, between the folders of a package, and between modules."""

import ast
import configparser
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def folders(package, **may_import):
    return {
        f"{package}.{folder}": {f"{package}.{other}" for other in others.split()}
        for folder, others in may_import.items()
    }


# What each may import beside itself. A folder may also import the modules at the top of its package.
MAY_IMPORT = {
    "scheduler": set(),
    "workloads": {"scheduler"},
    "topologies": {"scheduler"},
    "controller": {"scheduler"},
    "experiments": {"scheduler", "workloads", "topologies", "controller"},
    "cli": {"scheduler", "workloads", "topologies", "controller", "experiments"},
    **folders(
        "scheduler",
        support="",
        model="support",
        algorithms="support model",
        fluid="support model",
        plans="support model algorithms fluid",
        run="support model algorithms fluid",
        exact="support model algorithms plans run",
        policies="support model algorithms fluid plans exact",
    ),
    **folders("workloads", reading="", formats="reading", logs="reading"),
    **folders("topologies", linux=""),
    **folders(
        "controller",
        schema="",
        runtime="",
        startup="schema",
        plan="schema",
        storage="schema plan",
        pacing="schema plan",
        state="schema runtime plan storage pacing",
        openflow="schema runtime plan state",
        web="schema runtime plan state",
    ),
    **folders(
        "experiments",
        tasks="",
        report="",
        testbed="",
        measured="testbed",
        jobs="testbed measured",
        study="tasks measured report",
        paper="tasks report",
    ),
}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in MAY_IMPORT
    if "." not in package
    for path in (ROOT / package).rglob("*.py")
}


def folder_of(module):
    return ".".join(FILES[module].parent.relative_to(ROOT).parts)


def imports_of(module):
    """Ours that it imports anywhere, inside functions and for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            assert "cofair" not in ast.unparse(node).replace(".", " ").split()[:2], "imports are relative"
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), f"cofair.{folder_of(module)}")
            for alias in node.names:
                named = f"{base}.{alias.name}".removeprefix("cofair.")
                found.add(named if named in FILES else base.removeprefix("cofair."))
    return found


@pytest.mark.parametrize("depth", [1, 2], ids=["packages", "folders"])
def test_imports_run_one_way(depth):
    wrong = []
    for module in FILES:
        for imported in imports_of(module):
            ours, theirs = (folder_of(one).split(".")[:depth] for one in (module, imported))
            are_siblings = len(ours) == len(theirs) == depth and ours[:-1] == theirs[:-1] and ours != theirs
            if are_siblings and ".".join(theirs) not in MAY_IMPORT[".".join(ours)]:
                wrong.append(f"{module} imports {imported}")
    assert wrong == []


def test_no_modules_import_each_other_in_a_loop():
    TopologicalSorter({module: imports_of(module) for module in FILES}).prepare()  # raises with the loop


def test_every_folder_is_installed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert set(setup["options"]["packages"].split()) == {f"cofair.{folder_of(module)}" for module in FILES}


def test_no_folder_is_a_heap():
    sizes = Counter(folder_of(module) for module, path in FILES.items() if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > 15 and folder != "cli"} == {}
