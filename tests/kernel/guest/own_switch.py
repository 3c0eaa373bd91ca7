"""A user's own Open vSwitch with two hosts, which the shell blocks of a page then set up."""

import os
import signal
import socket
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from waiting import eventually

from cofair.controller import ApiUnavailable, Client
from cofair.topologies.hosts import call_on
from cofair.topologies.linux.programs import run
from cofair.topologies.ovs import _LEAST_UPTIME_SECONDS

ROOT = Path(__file__).parents[3]
# What the page takes as given: the daemons, and a bridge with the hosts of examples/fabric.json.
BEFORE = """
mkdir /run/openvswitch
cd /run/openvswitch
ovsdb-tool create conf.db
ovsdb-server "$PWD/conf.db" --remote=punix:db.sock --pidfile --detach
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach
ovs-vsctl add-br br0
for n in 1 2; do
    ip netns add host$n
    ip link add eth$n up type veth peer name eth0 netns host$n
    ip -n host$n address add 10.0.0.$n/24 dev eth0
    ip -n host$n link set eth0 up
    ovs-vsctl add-port br0 eth$n -- set Interface eth$n ofport_request=$n
done
"""
AFTER = """
ovs-appctl -t ovs-vswitchd exit --cleanup
ovs-appctl -t ovsdb-server exit
ip netns delete host1
ip netns delete host2
while [ -e /run/openvswitch/ovs-vswitchd.pid ] || [ -e /run/openvswitch/ovsdb-server.pid ]; do sleep 0.1; done
rm -r /run/openvswitch
"""


@contextmanager
def _in_background(block):
    with tempfile.TemporaryDirectory() as home:
        options = {"cwd": ROOT, "env": os.environ | {"HOME": home}, "start_new_session": True}
        with subprocess.Popen(["bash", "-ec", block], **options) as shell:
            try:
                yield shell
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)


def _is_well(client, controller):
    assert controller.poll() is None, "the controller has ended"
    time.sleep(0.5)
    with suppress(ApiUnavailable):
        return client.health().status == "ok"


def _shuffle(flows):
    """Send registered flows together, with the hosts' stock TCP. Gives the seconds until each had arrived."""
    together = threading.Barrier(len(flows) + 1)

    def transfer(flow):
        address, size = (flow.dst_ip, flow.tcp_port), int(flow.size)
        with (
            call_on(f"host{flow.dst + 1}", lambda: socket.create_server(address)) as listener,
            call_on(f"host{flow.src + 1}", lambda: socket.create_connection(address, 30)) as sender,
            listener.accept()[0] as receiver,
        ):
            data, space = bytes(size), bytearray(size)
            sender.settimeout(None)
            together.wait(60)
            threading.Thread(target=sender.sendall, args=(data,)).start()
            assert receiver.recv_into(space, size, socket.MSG_WAITALL) == size
            return time.monotonic()

    with ThreadPoolExecutor(len(flows)) as pool:
        ends = pool.map(transfer, flows)
        together.wait(60)
        start = time.monotonic()
        return [end - start for end in ends]


def _batch(client, weights, size):
    flow = {"src": 1, "dst": 0, "size": size}
    coflows = client.register([{"id": name, "weight": weights[name], "flows": [flow]} for name in weights])
    order = client.schedule().order
    seconds = _shuffle([coflow.flows[0] for coflow in coflows])
    for name in weights:
        client.withdraw(name)
    return {"order": order, "seconds": dict(zip(weights, seconds, strict=True))}


def follow(controller, blocks, batches, size):
    """Start `controller`, run `blocks`, and send each batch of {name: weight} from host 2 to host 1."""
    with ExitStack() as stack:
        process = stack.enter_context(_in_background(controller))
        time.sleep(max(_LEAST_UPTIME_SECONDS - time.monotonic(), 0))
        run(["bash", "-ec", BEFORE])
        stack.callback(run, ["bash", "-ec", AFTER])
        for block in blocks:
            run(["bash", "-ec", block])
        client = stack.enter_context(Client())
        try:
            eventually(lambda: _is_well(client, process), 90)
        except AssertionError as error:
            raise AssertionError(f"{error}: {client.health()}") from None
        return {
            "datapaths": run(["ovs-appctl", "dpctl/dump-dps"]).split(),
            "batches": [_batch(client, weights, size) for weights in batches],
        }
