"""The tutorial's own commands, in its own order."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from manual import BLOCKS, ROOT
from processes import read_until, started

from cofair.experiments import load_result

# Status 3 is a verdict on the machine, and the figures are checked here anyway.
PRELUDE = 'cofair() { command cofair "$@" || [ $? = 3 ]; }\n'


@pytest.mark.slow
@pytest.mark.testbed
@pytest.mark.timeout(280)
def test_the_tutorial(tmp_path):
    blocks = [block.text for block in BLOCKS if block.mark == "tutorial"]
    launch, watch, change_policy, own_job, compare, report = blocks
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COFAIR_API": "127.0.0.1:0"}

    def run(block):
        argv = ["bash", "-ec", PRELUDE + block]
        done = subprocess.run(
            argv, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def largest_slowdowns(name):
        return [run.summary.max_slowdown for run in load_result(tmp_path / name).runs]

    with started(*shlex.split(launch)[1:], env=environment) as testbed:
        environment["COFAIR_API"] = read_until(testbed.stderr, r"API at http://(\S+)")[1]
        shown = run(watch)
        assert re.search(r"query .*%", shown) and "set_queue:" in shown and "MEASURED" in shown
        assert largest_slowdowns("two.json") == pytest.approx([7 / 6], abs=0.05)
        run(change_policy)
        assert largest_slowdowns("fifo.json") == pytest.approx([5.75], rel=0.05)
        assert float(run(own_job).split()[-1]) == pytest.approx(1, abs=0.1)
        testbed.terminate()
        assert testbed.wait(20) == 0
    run(compare)
    with_cofair, with_sincronia, with_tcp = largest_slowdowns("measured.json")
    assert with_cofair < with_sincronia and with_cofair < with_tcp
    run(report)
    page = (tmp_path / "report.html").read_text()
    assert "MEASURED" in page and "SIMULATED" in page
    assert list((tmp_path / "figures").glob("measured-measured-slowdown.*"))
