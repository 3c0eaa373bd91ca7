"""Runs a function of a test module inside the testbed's namespaces, where it can start the real switch."""

import importlib.util
import json
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from waiting import eventually

from cofair.controller import ApiUnavailable, Client
from cofair.controller.rules import expected_table
from cofair.topologies.isolation import isolated
from cofair.topologies.programs import run

CONTROLLER = [sys.executable, "-m", "cofair.controller"]


def run_inside(scenario, folder):
    """Call `scenario(folder)` in there. It fails by raising."""
    argv = [sys.executable, __file__, scenario.__code__.co_filename, scenario.__name__, str(folder)]
    with isolated(argv, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        output, _ = process.communicate(timeout=200)
    assert process.returncode == 0, output


@contextmanager
def controller(command, *options, log=None, token=None):
    """Start a controller on a free port, and yield its process and a client once it answers."""
    with socket.create_server(("127.0.0.1", 0)) as api:
        argv = [*command, "--api-fd", str(api.fileno()), *map(str, options)]
        process = subprocess.Popen(argv, pass_fds=[api.fileno()], stderr=log)
        address = f"127.0.0.1:{api.getsockname()[1]}"
    try:
        with Client(address, token) as client:
            try:
                client.health()
            except ApiUnavailable:
                raise AssertionError(f"the controller exited with {process.wait(10)}") from None
            yield process, client
    finally:
        process.kill()
        process.wait()


def write_fabric(spec, folder):
    path = folder / "fabric.json"
    path.write_text(json.dumps(spec.layout() | {"check_queues": True}))
    return path


def ofctl(*arguments):
    return run(["ovs-ofctl", "-OOpenFlow13", *map(str, arguments)])


def assert_table_is_as_computed(client, folder, *others):
    eventually(lambda: client.health().switch_connected, 20)
    path = folder / "expected.flows"
    path.write_text("\n".join([*expected_table(client.fabric(), client.coflows()), *others]) + "\n")
    difference = subprocess.run(["ovs-ofctl", "-OOpenFlow13", "diff-flows", "s1", path], capture_output=True)
    assert (difference.returncode, difference.stdout) == (0, b""), difference


def transfer(switch, flow):
    """Send a registered flow's bytes between its hosts, and return how many arrived."""
    receive = (
        "import socket; server = socket.create_server(('', %d)); print(flush=True); "
        "print(len(server.accept()[0].makefile('rb').read()))"
    )
    send = "import socket; socket.create_connection((%r, %d)).sendall(bytes(%d))"
    python = [sys.executable, "-S", "-c"]
    receiver = switch.popen(f"rx{flow.dst}", [*python, receive % flow.tcp_port], stdout=subprocess.PIPE)
    receiver.stdout.readline()
    sender = switch.popen(f"tx{flow.src}", [*python, send % (flow.dst_ip, flow.tcp_port, flow.size)])
    assert sender.wait(30) == 0
    return int(receiver.communicate(timeout=30)[0])


if __name__ == "__main__":
    file, name, folder = sys.argv[1:]
    found = importlib.util.spec_from_file_location("scenario", file)
    module = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    getattr(module, name)(Path(folder))
