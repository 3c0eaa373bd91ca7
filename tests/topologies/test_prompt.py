"""The prompt of a standing testbed, with a user who slips."""

import os
import pty
import re
import select
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
from processes import COFAIR, cofair

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(120)]


@dataclass
class Terminal:
    keys: int
    process: subprocess.Popen
    folder: Path
    api: str = ""

    def __call__(self, line):
        os.write(self.keys, line if isinstance(line, bytes) else f"{line}\n".encode())
        text, deadline = "", time.monotonic() + 30
        while not text.endswith("mininet> "):
            assert select.select([self.keys], [], [], max(deadline - time.monotonic(), 0))[0], text
            text += os.read(self.keys, 65536).decode(errors="replace")
        return text


@pytest.fixture(scope="module")
def prompt(tmp_path_factory):
    keys, theirs = pty.openpty()
    folder = tmp_path_factory.mktemp("prompt")
    (folder / "one.csv").write_text("coflow,src,dst,size\none,0,0,2.5MB\n")
    (folder / "binary").write_bytes(b"sh echo \0\n")
    argv = ["setsid", "--ctty", *COFAIR, "testbed", "--ports", "2", "--api", "127.0.0.1:0"]
    environment = os.environ | {"TERM": "dumb", "COLUMNS": "200"}
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(argv, cwd=folder, env=environment, **streams) as process:
        try:
            terminal = Terminal(keys, process, folder)
            terminal.api = re.search(r"http://([\d.:]+)", terminal(b""))[1]
            yield terminal
        finally:
            process.kill()
            os.close(keys)
            os.close(theirs)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("source missing.txt", "cannot read missing.txt"),
        ("source", "name a file"),
        (r'tx0 printf "\xff\001.\n"', "\ufffd\x01."),
        (b"\xff\n", "Unknown command"),
        ("tx0 exit", "a new one was started"),
        ("tx0 kill -9 $$", "a new one was started"),
        ("s1 exit", "a new one was started"),
        ("py tx0.cmd('exit')", "a new one was started"),
        ("source binary", "the command failed: ValueError"),
    ],
)
@pytest.mark.untimed
def test_a_slip_gives_a_message_and_the_prompt(prompt, line, words):
    assert words in prompt(line)
    assert "10.0.0.1/32" in prompt("tx0 ip address")
    assert "nw_dst=10.1.0.2" in prompt("dpctl dump-flows")


@pytest.mark.untimed
def test_a_file_of_commands_runs_but_cannot_source_itself(prompt):
    (prompt.folder / "steps").write_text("# a comment\nsource steps\nrx1 echo $((6 * 7))\n")
    said = prompt("source steps")
    assert "must not source itself" in said and "42" in said and "Unknown" not in said


def test_every_host_answers_ping(prompt):
    assert " 0% dropped (12/12" in prompt("pingall")


@pytest.mark.slow
def test_a_link_that_was_down_comes_back_with_its_route(prompt):
    prompt("link s1 tx0 down")
    assert "tx0 could not reach rx0: s1-tx0 is down" in prompt("iperf tx0 rx0")
    prompt("link s1 tx0 up")
    assert " 0% packet loss" in prompt("tx0 ping -c 1 -w 5 rx0")
    done = cofair("submit", prompt.folder / "one.csv", "--api", prompt.api)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.untimed
def test_iperf_into_a_black_hole_gives_up_and_says_where_to_look(prompt):
    rule = "priority=65535,ip,nw_dst=10.1.0.2"
    prompt(f"ovs-ofctl add-flow s1 {rule},actions=drop")
    said = prompt("iperf tx1 rx1")
    prompt(f"ovs-ofctl --strict del-flows s1 {rule}")
    assert "tx1 could not reach rx1" in said and "dump-flows" in said


def test_a_flood_is_dropped_and_leaves_the_link_free(prompt):
    lost, sent = map(int, re.search(r"(\d+)/ *(\d+) +\(", prompt("iperfudp 50M tx0 rx0")).groups())
    assert lost / sent == pytest.approx(0.77, abs=0.08)
    assert float(re.search(r"time=([\d.]+) ms", prompt("tx0 ping -c 1 rx0"))[1]) < 500


@pytest.mark.untimed
def test_a_path_without_queues_has_a_note(prompt):
    said = prompt("iperf tx0 tx1")
    assert "speed of the machine" in said and "bits/sec" in said and "could not reach" not in said


@pytest.mark.parametrize("command", ["exec", pytest.param("submit", marks=pytest.mark.slow)])
@pytest.mark.untimed
def test_a_suspended_testbed_is_named(prompt, command):
    arguments = ["tx0", "true"] if command == "exec" else [prompt.folder / "one.csv"]
    os.killpg(prompt.process.pid, signal.SIGSTOP)  # as Ctrl-Z does, under a shell with job control
    try:
        done = cofair(command, "--api", prompt.api, *arguments)
    finally:
        os.killpg(prompt.process.pid, signal.SIGCONT)
    assert done.returncode == 1 and "suspended" in done.stderr and "`fg`" in done.stderr
    assert cofair("exec", "--api", prompt.api, "tx0", "true").returncode == 0
