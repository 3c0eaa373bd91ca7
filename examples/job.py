"""A job that registers its own coflow and sends its own traffic: two mappers shuffle to two reducers.

    cofair testbed --ports 4          # in another terminal
    python examples/job.py [--api HOST:PORT]

On a switch of your own, change `on_host` to start a command on one of your machines.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from cofair.controller import Client, FlowStatus
from cofair.scheduler import CofairError

FLOWS = [{"src": mapper, "dst": reducer, "size": 1_000_000} for mapper in (0, 1) for reducer in (2, 3)]
SECONDS_TO_CONNECT = 1.0

RECEIVE = """
import socket, sys, time
print(flush=True)
port, window = map(int, sys.stdin.readline().split() or sys.exit())
server = socket.create_server(("", port))
if window:  # as cofair.controller.limit_window does
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
server.settimeout(30)
print(flush=True)
received = len(server.accept()[0].makefile("rb").read())
print(received, time.time())
"""

SEND = """
import socket, sys, time
print(flush=True)
address, port, size, start = sys.stdin.readline().split() or sys.exit()
with socket.create_connection((address, int(port))) as connection:
    sys.stdin.read()  # until its turn
    time.sleep(max(0.0, float(start) - time.time()))
    connection.sendall(bytes(int(size)))
"""


Process = subprocess.Popen[str]


def on_host(api: str, host: str, script: str) -> Process:
    command = [sys.executable, "-m", "cofair.cli", "exec", "--api", api, host, sys.executable, "-c", script]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def tell(process: Process, *words: object) -> None:
    print(*words, file=process.stdin, flush=True)


def hear(process: Process) -> list[str]:
    assert process.stdout
    if not (line := process.stdout.readline()):
        raise CofairError("a sender or a receiver ended before its work was done")
    return line.split()


def transfer(client: Client, flow: FlowStatus, start: float, sender: Process, receiver: Process) -> float:
    """Send one flow between the addresses and on the port that the controller gave. Returns when it ended."""
    tell(receiver, flow.tcp_port, flow.window)
    hear(receiver)  # it is listening
    tell(sender, flow.dst_ip, flow.tcp_port, int(flow.size), start)
    client.wait_for_turn(flow)
    sender.communicate()
    received, ended = hear(receiver)
    if int(received) != flow.size:
        raise CofairError(f"the flow from port {flow.src} to port {flow.dst} did not arrive whole")
    return float(ended)


def run_job(client: Client, stack: ExitStack) -> None:
    def start_on(host: str, script: str) -> Process:
        return stack.enter_context(on_host(client.address, host, script))

    # The programs start before the coflow is registered, and connect before its start. So its clock times
    # only its bytes, however slow the machine is.
    senders = [start_on(f"tx{flow['src']}", SEND) for flow in FLOWS]
    receivers = [start_on(f"rx{flow['dst']}", RECEIVE) for flow in FLOWS]
    for process in senders + receivers:
        hear(process)
    start = time.time() + SECONDS_TO_CONNECT
    coflow = client.register({"id": f"example-{os.getpid()}", "start": start, "flows": FLOWS})

    def shuffle(n: int) -> float:
        ended = transfer(client, coflow.flows[n], start, senders[n], receivers[n])
        client.flow_done(coflow.id, n)
        return ended

    try:
        with ThreadPoolExecutor(len(FLOWS)) as pool:
            cct = max(pool.map(shuffle, range(len(FLOWS)))) - start
    except BaseException:
        client.withdraw(coflow.id)  # or it holds its place in the order until it expires
        raise
    print(f"{coflow.id}: CCT {cct:.2f} s, isolation {coflow.isolation:.2f} s", end=", ")
    print(f"slowdown {cct / coflow.isolation:.2f}")


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("--api", default=os.environ.get("COFAIR_API", "127.0.0.1:8080"), metavar="HOST:PORT")
    try:
        with Client(options.parse_args().api, os.environ.get("COFAIR_TOKEN")) as client, ExitStack() as stack:
            client.policy()  # fails at once if no testbed is running
            run_job(client, stack)
    except CofairError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
