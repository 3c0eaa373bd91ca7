"""Whether the testbed runs here, found out by running one: the smallest, with a single flow."""

from __future__ import annotations

import re
import shlex
import sys

from ...scheduler.model.workload import Coflow, Flow, Workload
from ...scheduler.support.errors import CofairError
from ...topologies.linux.privileges import more_privileges
from ...topologies.linux.requirements import Requirement
from ...topologies.spec import SwitchSpec
from ..testbed.outside import Testbed
from .comparison import submit

_NAME = "a testbed with one flow"
_RATE, _FLOW_BYTES = 1.25e6, 50_000
_PACKAGE_OF = {"distutils": "setuptools", "os_ken": "os-ken", "mininet": "mininet"}


def rehearse() -> Requirement:
    """It asks that every byte arrive, and nothing of the time that this takes."""
    try:
        with Testbed(SwitchSpec.uniform(1, _RATE)) as bed:
            submit(Workload.from_coflows([Coflow("rehearsal", [Flow(0, 0, _FLOW_BYTES)])]), bed.api)
    except (CofairError, OSError) as error:
        return Requirement(_NAME, False, str(error), _remedy(str(error)))
    return Requirement(_NAME, True, "it started, and every byte arrived", "")


def _remedy(cause: str) -> str:
    if (missing := re.search(r"No module named '(\w+)", cause)) and missing[1] in _PACKAGE_OF:
        return f"{shlex.quote(sys.executable)} -m pip install {_PACKAGE_OF[missing[1]]}"
    if re.search(r"ModuleNotFoundError|ImportError|has no attribute", cause):
        return f"{sys.executable} lacks that: install cofair afresh, in a venv of the system's Python"
    if re.search(r"not permitted|Permission denied", cause):
        return more_privileges()
    return "if that names a program, install your system's own build of it; otherwise report it as a bug"
