"""Small workloads for a standing testbed, and acting on it while they run."""

from concurrent.futures import ThreadPoolExecutor

from waiting import eventually

from cofair.controller import Client
from cofair.experiments import submit
from cofair.scheduler import Coflow, Flow, Workload

RATE = 1.25e6  # 10 Mbit/s, so a size of RATE takes one second


def jobs(*coflows):
    return Workload.from_coflows(coflows)


def job(name, src, dst, seconds, release=0.0):
    return Coflow(name, [Flow(src, dst, seconds * RATE)], release)


def await_traffic(bed, name):
    with Client(bed.api) as client:
        return eventually(
            lambda: next((c for c in client.coflows() if c.id == name and c.sent > 1e4), None), 30
        )


def run_with(bed, workload, disturbance, scheduler="fifo"):
    """The run of `workload`, in which `disturbance(bed)` is called once the first coflow is sending."""
    with ThreadPoolExecutor() as pool:
        running = pool.submit(submit, workload, bed.api, scheduler=scheduler)
        await_traffic(bed, workload.ids[0])
        disturbance(bed)
        [run] = running.result().runs
    return run


def failures(run):
    """The cause of each check that failed, by its name."""
    return {check.name: check.cause for check in run.evidence if not check.ok}
