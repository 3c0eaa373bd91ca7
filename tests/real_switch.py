"""Runs a function of a test module inside the testbed's namespaces, where it can start the real switch."""

import importlib.util
import json
import resource
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from waiting import eventually

from cofair.controller import ApiUnavailable, Client
from cofair.controller.rules import expected_table
from cofair.controller.schema.limits import MAX_CONNECTIONS
from cofair.topologies.linux.isolation import isolated
from cofair.topologies.linux.programs import run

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


def certificate(folder, name):
    key, cert = folder / f"{name}.key", folder / f"{name}.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    run([*request.split(), "-subj", f"/CN={name}", "-keyout", str(key), "-out", str(cert)])
    return str(key), str(cert)


def assert_answers_past_stalled_connections(client, token=None):
    """Twice as many as the API keeps, each with half a request."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    host, port = client.address.split(":")
    with ExitStack() as stack:
        for _ in range(2 * MAX_CONNECTIONS + 50):
            stalled = stack.enter_context(socket.create_connection((host, int(port)), timeout=10))
            stalled.sendall(b"GET /healthz HTTP/1.1\r\n")
        with Client(client.address, token, timeout=10) as newcomer:
            assert newcomer.policy() == client.policy()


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
