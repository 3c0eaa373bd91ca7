import functools
import os
import shutil
from pathlib import Path

import pytest
import virtual_machine

from cofair.scheduler.support import jit
from cofair.topologies.linux.requirements import check_machine

APPS = Path(__file__).parents[1] / ".venv-apps"
ONLY_WITH_ALL = ("slow", "alone", "kernel")
# Side by side, these start first: the longest, and the one that compiles the kernels which later files load.
# Then come the files that wait a lot, so that the short ones are left to even out the end.
FIRST = (
    "tests/kernel/",
    "tests/scheduler/fluid/test_simulator.py",
    "tests/release/test_install.py",
    "tests/topologies/",
    "tests/controller/",
    "tests/experiments/",
    "tests/docs/",
)


@pytest.fixture(autouse=True, scope="module")
def compile_on_demand():
    """A controller turns this off for its whole process, which would leave later tests interpreted."""
    jit._process.compiles_on_demand = True


@pytest.fixture(scope="session")
def apps_python():
    """The path of an interpreter that has PyTorch and PySpark, and no cofair. For the tests marked `apps`."""
    return APPS / "bin" / "python"


def is_marked(item, *markers):
    return any(map(item.get_closest_marker, markers))


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests marked slow, alone or kernel")


def pytest_itemcollected(item):
    if is_marked(item, "apps"):
        item.add_marker("alone")
    if is_marked(item, "alone"):
        item.add_marker("testbed")


def turn(item):
    return next((k for k, start in enumerate(FIRST) if item.nodeid.startswith(start)), len(FIRST))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if is_marked(item, *ONLY_WITH_ALL)])
        items[:] = [item for item in items if not is_marked(item, *ONLY_WITH_ALL)]
    if hasattr(config, "workerinput"):
        items.sort(key=turn)


@functools.cache
def testbed_lacks():
    lacks = [c for c in check_machine() if not c.ok and c.name != "kernel datapath"]
    return "; ".join(f"{c.name} ({c.found}): {c.remedy}" for c in lacks)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    stop = pytest.fail if os.environ.get("CI") else pytest.skip
    if is_marked(item, "testbed") and testbed_lacks():
        stop(f"the testbed cannot run here: {testbed_lacks()}")
    if is_marked(item, "kernel") and (lack := virtual_machine.lacks()):
        stop(f"the virtual machine cannot run here: {lack}")
    if is_marked(item, "apps") and not ((APPS / "installed").exists() and shutil.which("java")):
        stop("PyTorch, PySpark or Java is missing: scripts/build-apps installs them")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """In CI no testbed or kernel test may skip, whatever its reason."""
    report = yield
    if report.skipped and os.environ.get("CI") and is_marked(item, "testbed", "kernel"):
        report.outcome = "failed"
    return report
