"""Small workloads for a standing testbed, and acting on it while they run."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from waiting import eventually

from cofair.controller import Client
from cofair.experiments import submit
from cofair.scheduler import Coflow, Flow, Workload
from cofair.topologies import queues

RATE = 1.25e6  # 10 Mbit/s, so a size of RATE takes one second
SWITCH, CONTROLLER = (f"$(cat /run/openvswitch/{name}.pid)" for name in ("ovs-vswitchd", "controller"))


def jobs(*coflows):
    return Workload.from_coflows(coflows)


def job(name, src, dst, seconds, release=0.0):
    return Coflow(name, [Flow(src, dst, seconds * RATE)], release)


def await_traffic(bed, name):
    with Client(bed.api) as client:
        return eventually(
            lambda: next((c for c in client.coflows() if c.id == name and c.sent > 1e4), None), 30
        )


def run_with(bed, workload, disturbance, scheduler="fifo", **settings):
    """The run of `workload`, in which `disturbance(bed)` is called once the first coflow is sending."""
    with ThreadPoolExecutor() as pool:
        running = pool.submit(submit, workload, bed.api, scheduler=scheduler, **settings)
        await_traffic(bed, workload.ids[0])
        disturbance(bed)
        [run] = running.result().runs
    return run


def shell(script, node="s1"):
    return lambda bed: bed.run(["sh", "-ec", script], node=node)


def pause(process, seconds):
    return shell(f"kill -STOP {process}; sleep {seconds}; kill -CONT {process}")


def misdirect(last_class):
    """For a moment, what the first sender has for the first receiver goes into that class."""
    steer = "dev in0 parent 1: protocol ip pref 7"
    match = f"u32 match ip dst 10.1.0.1 flowid 1:{last_class + 1:x}"
    return shell(f"tc filter add {steer} {match}; sleep 0.8; tc filter del {steer}")


def run_links_at(spec, factor):
    """For half a second, the links of the first port run at this many times their rate."""

    def set_rate(bed, spec):
        links = queues.links(spec)[:: spec.ports]
        trees = (line for link in links for line in queues.tree_commands(spec, link))
        changes = "\n".join(line.replace("add", "change") for line in trees if line.startswith("class add"))
        shell(f"tc -batch - <<END\n{changes}\nEND")(bed)

    def disturb(bed):
        rates = (factor * RATE,) * spec.ports
        set_rate(bed, replace(spec, ingress=rates, egress=rates))
        time.sleep(0.5)
        set_rate(bed, spec)

    return disturb


def failures(run):
    """The cause of each check that failed, by its name."""
    return {check.name: check.cause for check in run.evidence if not check.ok}
