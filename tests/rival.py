"""A bulk job that fills some links of a duplex testbed, for a real job to be scheduled against."""

import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import Job
from cofair.experiments.jobs.launch import launching

BULK = Path(__file__).parent / "experiments" / "jobs" / "programs" / "bulk.py"


@contextmanager
def beside_bulk(bed, hosts):
    """Starts under `fair`, and yields a function that chooses the scheduler. Afterwards it is `cofair`.

    A change to `fair` in mid-flow would leave the rival's windows in a worse class, behind the first of its
    connections to get out.
    """
    job = Job("bulk", (sys.executable, str(BULK)), hosts, "torch")
    with Client(bed.api) as client, launching(job, bed.api, pytest.fail) as launch:
        client.set_policy(scheduler="fair")
        launch.start(print)
        eventually(lambda: any(one.id.startswith("bulk@") and one.sent > 3e6 for one in client.coflows()), 30)
        try:
            yield lambda scheduler: client.set_policy(scheduler=scheduler)
        finally:
            client.set_policy(scheduler="cofair")
