"""`cofair compare`, and a standing `cofair testbed`, on the kernel's datapath."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from processes import COFAIR, read_until, started

from cofair.experiments import submit
from cofair.experiments.testbed.agent_client import ask, command_on
from cofair.experiments.testbed.messages import Observations, Shuffle, Transfer, Watch
from cofair.scheduler import Coflow, Flow, Workload
from cofair.topologies.linux.programs import run

API = "127.0.0.1:8090"
RATE = 250_000  # slow enough for an emulated machine
_standing = ExitStack()


def compare(rows, *flags):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "jobs.csv")
        path.write_text("\n".join(["coflow,src,dst,size", *rows]))
        argv = [*COFAIR, "compare", path, "--json", *map(str, flags)]
        done = subprocess.run(argv, capture_output=True, text=True)  # the host keeps the time
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def start_testbed(*flags):
    arguments = ["testbed", "--ports", 2, "--rate", f"{RATE}B/s", "--api", API, *flags]
    process = _standing.enter_context(started(*arguments, stderr=subprocess.STDOUT))
    read_until(process.stdout, "Testbed ready")


def kill_testbed():
    """By SIGKILL, which is how `started` ends a command."""
    _standing.close()


def _sent_by_tx0():
    return int(on("s1", "cat", "/sys/class/net/in0/statistics/tx_bytes"))


def kill_testbed_under_traffic():
    flow = Transfer(src=0, dst=0, tcp_port=6000, size=1000 * RATE)
    before = _sent_by_tx0()
    with ask(API, Shuffle(start=time.time() + 1, transfers=[flow])):
        while _sent_by_tx0() < before + RATE / 10:
            time.sleep(0.2)
        kill_testbed()


def on(node, *argv):
    return run(command_on(API, node, argv))


def measure(scheduler, flows):
    """A run of coflows of one flow each, which are given as {name: (src, dst, seconds alone, weight)}."""
    coflows = [
        Coflow(name, [Flow(src, dst, seconds * RATE)], weight=weight)
        for name, (src, dst, seconds, weight) in flows.items()
    ]
    return submit(Workload.from_coflows(coflows), API, scheduler=scheduler).model_dump(mode="json")


def drops_while_the_daemon_is_stopped(packets):
    """Nobody has this address, so the kernel has no rule for it, and must ask ovs-vswitchd."""
    flood = (
        "import socket; s = socket.socket(type=socket.SOCK_DGRAM)\n"
        f"for _ in range({packets}): s.sendto(bytes(1400), ('10.0.200.1', 9))"
    )
    pid = on("s1", "cat", "/run/openvswitch/ovs-vswitchd.pid").strip()
    with ask(API, Watch()) as watcher:
        watcher.hear()
        on("s1", "sh", "-c", f"kill -STOP {pid}")
        try:
            on("tx0", sys.executable, "-S", "-c", flood)
        finally:
            on("s1", "sh", "-c", f"kill -CONT {pid}")
        watcher.say("")
        return Observations.model_validate_json(watcher.hear()).other_drops
