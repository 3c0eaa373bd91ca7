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

from cofair.controller import Client, FlowStatus
from cofair.scheduler import CofairError

FLOWS = [{"src": mapper, "dst": reducer, "size": 1_000_000} for mapper in (0, 1) for reducer in (2, 3)]
SET_UP_SECONDS = 3.0

RECEIVE = """
import socket, sys, time
port, window = map(int, sys.argv[1:])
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
address, port, size, start = sys.argv[1:]
with socket.create_connection((address, int(port))) as connection:
    sys.stdin.read()  # until its turn
    time.sleep(max(0.0, float(start) - time.time()))
    connection.sendall(bytes(int(size)))
"""


def on_host(api: str, host: str, script: str, *arguments: object) -> subprocess.Popen[str]:
    command = [sys.executable, "-m", "cofair.cli", "exec", "--api", api, host]
    command += [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def transfer(client: Client, flow: FlowStatus, start: float) -> float:
    """Send one flow between the addresses and on the port that the controller gave. Returns when it ended."""
    api = client.address
    with on_host(api, f"rx{flow.dst}", RECEIVE, flow.tcp_port, flow.window) as receiver:
        assert receiver.stdout
        if receiver.stdout.readline():  # it is listening
            sender = on_host(api, f"tx{flow.src}", SEND, flow.dst_ip, flow.tcp_port, int(flow.size), start)
            client.wait_for_turn(flow)
            sender.communicate()
        report = receiver.stdout.read().split()
    if not report or int(report[0]) != flow.size:
        raise CofairError(f"the flow from port {flow.src} to port {flow.dst} did not arrive whole")
    return float(report[1])


def run_job(client: Client) -> None:
    # A start in the future lets the senders connect first, so that the coflow's clock times only its bytes.
    start = time.time() + SET_UP_SECONDS
    coflow = client.register({"id": f"example-{os.getpid()}", "start": start, "flows": FLOWS})

    def shuffle(n: int) -> float:
        ended = transfer(client, coflow.flows[n], start)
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
        with Client(options.parse_args().api, os.environ.get("COFAIR_TOKEN")) as client:
            run_job(client)
    except CofairError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
