"""The controller as users start it, with no switch: the command, the client, `status` and Schemathesis."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fake_switch import coflow
from real_switch import assert_answers_past_stalled_connections, controller

from cofair.cli.main import run
from cofair.controller import ApiError, ApiUnavailable, Client, Policy
from cofair.controller.schema.fabric_file import Layout, read_layout
from cofair.controller.schema.limits import MAX_BODY_BYTES
from cofair.scheduler.support.errors import InputError

COMMAND = [sys.executable, "-m", "cofair.cli", "controller", "--openflow", "127.0.0.1:0"]
TOKEN = "s3cret"


@pytest.fixture(scope="module")
def token_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("token") / "token"
    path.write_text(TOKEN + "\n")
    return path


@pytest.fixture(scope="module")
def server(token_file):
    options = "--ports", 4, "--rate", "8Mbit", "--token-file", token_file
    with controller(COMMAND, *options, token=TOKEN) as (_, client):
        yield client


@pytest.fixture
def client(server):
    yield server
    for left in server.coflows(ended=True):
        server.withdraw(left.id)
    server.set_policy(scheduler="cofair", phi="plain", slowdown="min")


def test_the_client_covers_the_api(client, monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    odd = "/a b/../é?#%"
    first = client.register(coflow(odd, (0, 2, 4e6)))
    assert (first.isolation, first.flows[0].dst_ip, first.installed) == (4.0, "10.0.0.3", False)
    assert [c.id for c in client.register([coflow("b", (0, 1, 1e5))])] == ["b"]
    assert client.coflow(odd).serial == first.serial
    assert client.schedule().order == ["b", odd]
    assert (
        client.set_policy(scheduler="fifo", slowdown=50) == client.policy() == Policy("fifo", "plain", "50")
    )
    assert client.flow_done(odd, 0).state == "finished"
    assert client.withdraw("b").state == "withdrawn"
    assert (client.coflows(), len(client.coflows(ended=True))) == ([], 1)
    assert client.fabric() == Layout.uniform(4, "8Mbit")
    assert 'cofair_coflows_ended_total{outcome="finished"}' in client.metrics()
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: client.health().framework, range(40))) == {"os-ken"}


def test_the_client_reports_errors(client):
    with pytest.raises(ApiError) as refusal:
        client.register(coflow("a", (0, 9, 1)))
    assert (refusal.value.status, refusal.value.field) == (422, "flows[0].dst")
    for size in (MAX_BODY_BYTES, 3 * MAX_BODY_BYTES):
        with pytest.raises(ApiError) as refusal:
            client.register({"id": "x" * size})
        assert refusal.value.status == 413
    with Client(client.address) as stranger, pytest.raises(ApiError, match="token"):
        stranger.health()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ApiUnavailable, match="cofair testbed"):
            Client(f"127.0.0.1:{unused.getsockname()[1]}").health()


def test_status_shows_order_progress_deadline_and_class(client, token_file, capsys):
    status = ["status", "--api", client.address, "--token-file", str(token_file)]
    assert run(status) == 0
    assert "No live coflows" in capsys.readouterr().out
    client.register([coflow("big", (0, 1, 6e7), (2, 3, 2e7)), coflow("[red]:smile:", (0, 2, 1e7))])
    client.register(coflow("later", (0, 1, 1), start=time.time() + 500))
    client.flow_done("big", 1)
    assert run(status) == 0
    shown = capsys.readouterr().out
    small, big, later = (" ".join(row.split()) for row in shown.splitlines()[-3:])
    assert "no switch is connected" in shown
    assert small.startswith("1 [red]:smile: .......... 0%") and small.endswith("1 / 1")
    assert big.startswith("2 big ##........ 25%") and " 1/2 in " in big and big.endswith("2 / 1")
    assert later.startswith("- later starts in")
    assert run([*status, "--json"]) == 0
    assert [c["id"] for c in json.loads(capsys.readouterr().out)["coflows"]] == [
        "[red]:smile:",
        "big",
        "later",
    ]


def test_status_watches_until_it_is_interrupted(client, token_file):
    watch = ["status", "--watch", "--interval", "0.05", "--api", client.address, "--token-file", token_file]
    with subprocess.Popen([*COMMAND[:3], *watch], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any("No live coflows" in row for row in process.stdout)
            client.register(coflow("newcomer", (0, 1, 1e7)))
            assert any("newcomer" in row for row in process.stdout)
        finally:
            process.terminate()
        process.communicate()
    assert process.returncode == 0


def test_schemathesis_finds_no_server_error(client, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"http://{client.address}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {TOKEN}", "--checks", checks, "--seed", "1"]
    command += ["--max-examples", "20", "--generation-database", "none", "--no-color"]
    fuzz = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert fuzz.returncode == 0, fuzz.stdout + fuzz.stderr
    metrics = client.metrics()
    assert 'operation="register",status="201"' in metrics
    assert 'status="5' not in metrics
    assert "cofair_internal_errors_total 0.0" in metrics


def test_what_was_acknowledged_survives_sigkill(tmp_path):
    options = "--ports", 4, "--state", tmp_path
    acknowledged = []
    with controller(COMMAND, *options) as (process, client), ThreadPoolExecutor(1) as pool:

        def register_until_killed():
            with pytest.raises(ApiUnavailable):
                while True:
                    acknowledged.append(client.register(coflow(f"c{len(acknowledged)}", (0, 1, 1e9))))

        writer = pool.submit(register_until_killed)
        while len(acknowledged) < 30 and not writer.done():
            time.sleep(0.001)
        process.kill()
        writer.result()
    with controller(COMMAND, *options) as (_, client):
        restored = {(c.id, c.start, c.flows[0].tcp_port) for c in client.coflows()}
        assert restored >= {(c.id, c.start, c.flows[0].tcp_port) for c in acknowledged}
        assert len(client.schedule().order) == len(restored) >= 30


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "either --fabric"),
        (["--ports", "2", "--rate", "100"], "unit"),
        (["--ports", "2", "--api", "8080"], "HOST:PORT"),
        (["--ports", "2", "--api", "0.0.0.0:0"], "needs a token"),
        (["--ports", "2", "--expire", "nan"], "--expire"),
        (["--ports", "2", "--option", "budget"], "NAME=VALUE"),
        (["--ports", "2", "--api", "127.0.0.1:0", "--tls-cert", __file__], "needs all of"),
    ],
)
def test_bad_options_get_one_message(options, words, capsys, monkeypatch):
    monkeypatch.delenv("COFAIR_TOKEN", raising=False)
    assert run(["controller", *options]) == 2
    assert words in capsys.readouterr().err


def test_an_address_in_use_is_named(client, capsys):
    assert run(["controller", "--ports", "2", "--api", client.address]) == 2
    assert "give another --api" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format":1', '"format":2', "format"),
        ('"classes":7', '"classes":8', "use 'mac'"),
        ('"ingress":"1Gbit"', '"ingress":1000', r"ports\[0\].ingress: .*unit"),
        ("10.0.0.1", "10.0.0.256", r"ports\[0\].sender.ip"),
        ("10.0.0.2", "10.0.0.1", "two ports have the sender ip"),
        ('"pacing":false', '"pacing":true', "pacer"),
        ('"mss"', '"mtu"', "mtu: there is no such field"),
        ("]}", "]", "line 1"),
        ('"classes":7', '"classes":7,"classes":3', "the field 'classes' twice"),
        ('"ofport":1', '"ofport":9,"ofport":1', "the field 'ofport' twice"),
    ],
)
def test_a_wrong_fabric_file_names_the_cause(tmp_path, old, new, words):
    path = tmp_path / "fabric.json"
    path.write_text(Layout.uniform(2).model_dump_json().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_layout(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_fabric_file_reads_as_editors_save_it(tmp_path, encoding):
    path = tmp_path / "fabric.json"
    path.write_text(Layout.uniform(2).model_dump_json(indent=2), encoding=encoding, newline="\r\n")
    assert read_layout(path) == Layout.uniform(2)


def test_a_fabric_file_in_a_legacy_code_page_is_not_guessed_at(tmp_path):
    path = tmp_path / "fabric.json"
    path.write_text(Layout.uniform(2).model_dump_json().replace('"0"', '"café"'), encoding="cp1252")
    with pytest.raises(InputError, match="line 1 is not UTF-8"):
        read_layout(path)


def test_options_and_serials_pass_through_the_flags_the_client_and_status(capsys):
    options = (
        "--ports",
        2,
        "--scheduler",
        "cofair-refined",
        "--option",
        "budget=9",
        "--option",
        "time_budget=2s",
    )
    with controller(COMMAND, *options) as (_, client):
        assert client.policy().options == {"budget": 9, "time_budget": 2.0}
        assert client.set_policy(options={"budget": 3}).options == {"budget": 3}
        assert run(["status", "--api", client.address]) == 0
        assert "Scheduler cofair-refined (budget=3), phi" in capsys.readouterr().out
        old = client.register(coflow("a?", (0, 1, 1000)))
        assert client.withdraw("a?", serial=old.serial) == client.withdraw("a?", serial=old.serial)
        client.register(coflow("a?", (0, 1, 1000)))
        assert client.flow_done("a?", 0, serial=old.serial).state == "withdrawn"
        assert client.coflow("a?").state == "running"


def test_a_damaged_state_ends_the_command_with_one_message(tmp_path):
    (tmp_path / "state.sqlite").write_bytes(b"SQLite format 3\0" + b"\xff" * 8176)
    argv = [*COMMAND, "--ports", "2", "--api", "127.0.0.1:0", "--state", tmp_path]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "state.sqlite is damaged" in done.stderr and "Traceback" not in done.stderr


def test_connections_that_only_sit_there_keep_nobody_out(client):
    assert_answers_past_stalled_connections(client, TOKEN)
