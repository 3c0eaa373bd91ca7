"""The controller on a real Open vSwitch with 30 ports: rule latency, and a soak.

    python benchmarks/controller.py latency [--classes 7] [--workload wide-narrow] [--samples 500]
    python benchmarks/controller.py soak [--coflows 10000]

`latency` holds each number of coflows in `--live`. It times each registration at the client, from the request
to the 201 that follows the switch's confirmation, and then withdraws the oldest coflow. Between two
registrations it times one flow-mod and a barrier on a connection of its own to the same switch. It does
so back to back, and then with a random pause before each, so that they meet the controller as it settles
the links. Last, it times how long after a lone registration every link is settled.
`soak` has 8 clients register coflows of one or two flows and report each flow done.
No traffic flows, and the state is on disk.
"""

from __future__ import annotations

import argparse
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc
from prometheus_client.parser import text_string_to_metric_families

from cofair.controller import Client
from cofair.topologies.bigswitch import BigSwitch
from cofair.topologies.linux.isolation import RUN_DIR, isolated
from cofair.topologies.linux.programs import run
from cofair.topologies.spec import BRIDGE, SwitchSpec
from cofair.workloads import mapreduce, wide_narrow

PORTS = 30
CLIENTS = 8
WORKLOADS = {"mapreduce": mapreduce, "wide-narrow": wide_narrow}
TARGET_MS = {"mapreduce": 50, "wide-narrow": 30}  # for p99, at 1,000 live coflows
LONGEST_PAUSE_S = 0.15
LONE_ARRIVALS = 10


def bodies(workload: str, count: int, **shape: int) -> list[dict[str, Any]]:
    coflows = WORKLOADS[workload](ports=PORTS, coflows=count, seed=0, **shape).coflows()
    return [{"id": coflow.id, "flows": [flow._asdict() for flow in coflow.flows]} for coflow in coflows]


@contextmanager
def controlled_switch(classes: int) -> Iterator[Client]:
    spec = SwitchSpec.uniform(PORTS, 1.25e6, classes=classes)
    with tempfile.TemporaryDirectory() as folder, socket.create_server(("127.0.0.1", 0)) as api:
        fabric = Path(folder, "fabric.json")
        fabric.write_text(json.dumps(spec.layout()))
        command = [sys.executable, "-m", "cofair.controller", "--fabric", str(fabric), "--state", folder]
        command += ["--expire", "inf", "--api-fd", str(api.fileno())]
        process = subprocess.Popen(command, pass_fds=[api.fileno()])
        try:
            with BigSwitch(spec, controller="tcp:127.0.0.1:6653"):
                client = Client(f"127.0.0.1:{api.getsockname()[1]}")
                while not client.health().switch_connected:
                    time.sleep(0.1)
                yield client
        finally:
            process.kill()
            process.wait()


class BareConnection:
    """OpenFlow to the bridge's management socket, with no controller in between."""

    def __init__(self) -> None:
        self.datapath = ProtocolDesc(ofproto.OFP_VERSION)
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(RUN_DIR / f"{BRIDGE}.mgmt"))
        self.socket.sendall(self.encode(parser.OFPHello(self.datapath)))

    def encode(self, message: Any) -> bytes:
        message.serialize()
        return bytes(message.buf)

    def time_flow_mod(self) -> float:
        mod = parser.OFPFlowMod(self.datapath, priority=1, match=parser.OFPMatch(eth_type=0x88B5))
        request = self.encode(mod) + self.encode(parser.OFPBarrierRequest(self.datapath))
        began = time.perf_counter()
        self.socket.sendall(request)
        while True:
            _, kind, length, _ = ofproto_parser.header(self.socket.recv(8, socket.MSG_WAITALL))
            if length > 8:
                self.socket.recv(length - 8, socket.MSG_WAITALL)
            if kind == ofproto.OFPT_ERROR:
                raise RuntimeError("the switch refused the bare flow-mod")
            if kind == ofproto.OFPT_BARRIER_REPLY:
                return time.perf_counter() - began


def metric(client: Client, name: str) -> float:
    families = text_string_to_metric_families(client.metrics())
    return sum(sample.value for family in families for sample in family.samples if sample.name == name)


def latency(client: Client, workload: str, samples: int, levels: list[int]) -> bool:
    supply = iter(bodies(workload, levels[-1] + len(levels) * (2 * samples + LONE_ARRIVALS)))
    live: deque[str] = deque()
    bare, pauses = BareConnection(), np.random.default_rng(0)

    def register() -> float:
        body = next(supply)
        began = time.perf_counter()
        coflow = client.register(body)
        took = time.perf_counter() - began
        if not coflow.installed:
            raise RuntimeError("a registration was not confirmed")
        live.append(coflow.id)
        return took

    def settled() -> float:
        began = time.perf_counter()
        while metric(client, "cofair_unsettled_links"):
            time.sleep(0.02)
        return time.perf_counter() - began

    print(
        "live coflows   flows   arrivals       rules changed   register p50    p99   bare p50    p99   (ms)"
    )
    worst = 0.0
    for level in levels:
        filling = [next(supply) for _ in range(level - 1 - len(live))]
        live.extend(coflow.id for coflow in client.register(filling))
        worst = 0.0
        for name, longest_s in (("back to back", 0.0), ("with pauses", LONGEST_PAUSE_S)):
            settled()
            ours, baseline = [], []
            changes = metric(client, "cofair_rule_changes_total")
            for _ in range(samples):
                time.sleep(pauses.uniform(0, longest_s))
                ours.append(register())
                client.withdraw(live.popleft())
                baseline.append(bare.time_flow_mod())
            changed = (metric(client, "cofair_rule_changes_total") - changes) / samples
            p50, p99, bare_p50, bare_p99 = 1000 * np.percentile([ours, baseline], [50, 99], axis=1).T.ravel()
            print(
                f"{level:12,} {client.health().live_flows:7,}   {name:12} {changed:15.0f} "
                f"{p50:14.1f} {p99:6.1f} {bare_p50:10.2f} {bare_p99:6.2f}",
                flush=True,
            )
            worst = max(worst, p99)
        lone = []
        for _ in range(LONE_ARRIVALS):
            settled()
            changes = metric(client, "cofair_rule_changes_total")
            took = register() + settled()
            lone.append((1000 * took, metric(client, "cofair_rule_changes_total") - changes))
            client.withdraw(live.popleft())
        took, changed = np.median(lone, axis=0)
        print(f"{'':23}{'one, to the end':15} {changed:12.0f} {took:14.0f}", flush=True)
    print("'rules changed' is the mean for a registration, a withdrawal and the settling between them.")
    if levels[-1] != 1000:
        return True
    target = TARGET_MS[workload]
    print(f"Target, p99 under {target} ms at 1,000: {'met' if worst < target else 'MISSED'}")
    return bool(worst < target)


def soak(client: Client, count: int) -> bool:
    def job(body: dict[str, Any]) -> bool:
        coflow = client.register(body)
        states = [client.flow_done(coflow.id, n).state for n in range(len(coflow.flows))]
        return coflow.installed and states[-1] == "finished"

    work = bodies("mapreduce", count, mappers=2, reducers=1)
    finished, began = 0, time.perf_counter()
    print("coflows   resident MB   seconds")
    memory = []
    with ThreadPoolExecutor(CLIENTS) as pool:
        for tenth in range(10):
            finished += sum(pool.map(job, work[tenth * count // 10 : (tenth + 1) * count // 10]))
            memory.append(metric(client, "process_resident_memory_bytes") / 1e6)
            print(f"{finished:7,} {memory[-1]:13.1f} {time.perf_counter() - began:9.0f}", flush=True)
    counted = metric(client, "cofair_coflows_ended_total")
    errors = sum(metric(client, f"cofair_{kind}_errors_total") for kind in ("openflow", "internal"))
    left = run(["ovs-ofctl", "-OOpenFlow13", "dump-flows", BRIDGE, "tcp"]).count("cookie=")
    live = client.health().live_coflows
    print(
        f"{finished:,} of {count:,} finished, from {CLIENTS} clients; the controller counted {counted:,.0f}"
    )
    print(f"Still live: {live}. Rules left: {left}. Errors: {errors:.0f}.")
    print(f"Memory grew by {memory[-1] - memory[1]:.1f} MB over the last eight tenths.")
    return finished == counted == count and not (live or left or errors)


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("job", choices=["latency", "soak"])
    options.add_argument("--classes", type=int, default=7)
    options.add_argument("--workload", choices=WORKLOADS, default="wide-narrow")
    options.add_argument("--samples", type=int, default=500)
    options.add_argument("--live", type=int, nargs="+", default=[10, 100, 1000])
    options.add_argument("--coflows", type=int, default=10_000)
    options.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    chosen = options.parse_args()
    if not chosen.inside:
        with isolated([sys.executable, *sys.argv, "--inside"]) as process:
            return process.wait()
    with controlled_switch(chosen.classes) as client:
        print(f"cofair on {PORTS} ports with {chosen.classes} classes")
        if chosen.job == "latency":
            print(f"{chosen.workload} coflows, {chosen.samples} registrations at each level")
            return not latency(client, chosen.workload, chosen.samples, sorted(chosen.live))
        return not soak(client, chosen.coflows)


if __name__ == "__main__":
    sys.exit(main())
