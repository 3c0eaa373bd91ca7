"""Why a user may not make the testbed's namespaces, and how to run cofair as one who may."""

from __future__ import annotations

import os
import shlex
import site
import sys
from contextlib import suppress
from pathlib import Path

SYSCTL = Path("/proc/sys")
_IN_A_CONTAINER = "in a container, start it with `docker run --privileged`"
# What a Python, a plug-in or a job is found by. sudo drops each, and puts a PATH of its own in place.
_FINDERS = ("PYTHONPATH", "PYTHONUSERBASE", "LD_LIBRARY_PATH", "JAVA_HOME", "SPARK_HOME", "PYSPARK_PYTHON")
# A setting, the value that forbids, one that allows, and the cause.
_BLOCKS = (
    (
        "kernel.apparmor_restrict_unprivileged_userns",
        1,
        0,
        "AppArmor keeps user namespaces from ordinary users",
    ),
    ("kernel.unprivileged_userns_clone", 0, 1, "the kernel keeps user namespaces from ordinary users"),
    ("user.max_user_namespaces", 0, 1000, "user namespaces are switched off"),
)


def sudo() -> str:
    """The words that run a command as root, with the programs and modules that the user's shell finds."""
    kept = [f'"{name}=${name}"' for name in ("PATH", *_FINDERS) if os.environ.get(name)]
    if site.USER_SITE in sys.path and not os.environ.get("PYTHONUSERBASE"):  # as after `pip install --user`
        kept.append(shlex.quote(f"PYTHONUSERBASE={site.USER_BASE}"))
    return " ".join(["sudo", "env", *kept])


def more_privileges() -> str:
    """The remedy for something that this user is not permitted to do."""
    if os.geteuid() == 0:
        return f"even root is refused here: {_IN_A_CONTAINER}"
    return f"put `{sudo()}` before your command; {_IN_A_CONTAINER}"


def why_no_namespaces(said: str) -> tuple[str, str]:
    """The cause and its remedy, given what `unshare` said."""
    for setting, forbids, allows, cause in _BLOCKS if os.geteuid() else ():
        with suppress(OSError):
            if (SYSCTL / setting.replace(".", "/")).read_text().strip() == str(forbids):
                lift = f"allow them to every user until the next boot with `sudo sysctl {setting}={allows}`"
                return f"{cause}: {said}", f"put `{sudo()}` before your command, or {lift}"
    return said, more_privileges()
