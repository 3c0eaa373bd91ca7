import functools
import os

import pytest

from cofair.scheduler import jit
from cofair.topologies.requirements import check_machine


@pytest.fixture(autouse=True, scope="module")
def compile_on_demand():
    """A controller turns this off for its whole process, which would leave later tests interpreted."""
    jit._process.compiles_on_demand = True


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@functools.cache
def testbed_lacks():
    return "; ".join(f"{c.name} ({c.found}): {c.remedy}" for c in check_machine() if not c.ok)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("testbed") and testbed_lacks():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"the testbed cannot run here: {testbed_lacks()}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """In CI no testbed test may skip, whatever its reason."""
    report = yield
    if report.skipped and os.environ.get("CI") and item.get_closest_marker("testbed"):
        report.outcome = "failed"
    return report
