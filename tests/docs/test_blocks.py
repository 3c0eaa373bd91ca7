"""Every fenced block of every page is run, or read by the code that it is an example for."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack

import pytest
from manual import BLOCKS, CODE, MARKS, PAGES, blocks_of, furnish
from processes import COFAIR
from real_switch import controller
from workload_samples import read

from cofair.controller.schema.fabric_file import read_layout
from cofair.experiments import load_result
from cofair.experiments.testbed.messages import Decision

API = re.compile(r"(localhost|127\.0\.0\.1):8080")
# These would start a testbed, serve for ever, install something, or reach the machine's own switch or API.
NEEDS_A_MARK = re.compile(
    r"\bcofair (compare|testbed|submit|exec|controller|reproduce)\b|\b(compare|submit|Testbed)\(|Client\(\)"
    r"|\b(scripts|benchmarks)/|\b(ovs-\w+|ryu-manager|sudo|apt-get|pip install)\b"
)


def is_quick(block):
    return block.language in CODE and not block.mark


def run(block, argv, folder, environment):
    done = subprocess.run(
        argv,
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, f"{block}\n{done.stdout}{done.stderr}"
    return done.stdout


def shell(script):
    return ["bash", "-euo", "pipefail", "-c", script]


def fields(document):
    """The names in a JSON document, without the values, which hold times."""
    if isinstance(document, dict):
        return {name: fields(value) for name, value in document.items()}
    return [fields(one) for one in document if isinstance(one, dict)] if isinstance(document, list) else None


def assert_shows(block, printed, shown):
    """JSON has the same fields. Other text is in the output word for word, however it is spaced."""
    if shown.startswith("{"):
        assert fields(json.loads(printed)) == fields(json.loads(shown)), f"{block}\n{printed}"
    else:
        assert " ".join(["", *shown.split(), ""]) in " ".join(["", *printed.split(), ""]), (
            f"{block}\n{printed}"
        )


def follow(page, folder):
    """Run a page's quick blocks in order, in one folder. Port 8080 stands for a controller of our own."""
    environment, blocks, printed = furnish(folder), blocks_of(page), None
    with ExitStack() as stack:
        address = "127.0.0.1:0"
        if any(is_quick(one) and re.search(rf"{API.pattern}|cofair status", one.text) for one in blocks):
            options = "--ports", 4, "--rate", "10Mbit", "--openflow", "127.0.0.1:0"
            address = stack.enter_context(controller([*COFAIR, "controller"], *options))[1].address
        environment["COFAIR_API"] = address
        for block in blocks:
            text = API.sub(address, block.text)
            if block.mark == "output":
                assert printed is not None, f"{block} does not follow a block that is run"
                assert_shows(block, printed, text)
            elif not is_quick(block):
                printed = None
            elif found := NEEDS_A_MARK.search(text):
                raise AssertionError(f"{block} has {found[0]!r}, so its fence needs a mark such as `long`")
            elif block.language == "console":
                for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                    command, shown = re.split(r"(?<!\\)\n", step, maxsplit=1)
                    assert_shows(block, run(block, shell(command), folder, environment), shown)
            else:
                argv = shell(text) if block.language == "sh" else [sys.executable, "-c", text]
                printed = run(block, argv, folder, environment)


def test_every_block_says_what_it_is():
    assert [str(block) for block in BLOCKS if block.mark not in MARKS.get(block.language, ())] == []
    assert {block.page.name for block in BLOCKS if block.mark == "tutorial"} == {"tutorial.md"}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(is_quick(one) or one.mark == "output" for one in blocks_of(page))],
    ids=lambda page: page.name,
)
def test_a_page_can_be_followed(page, tmp_path):
    follow(page, tmp_path)


@pytest.mark.parametrize("block", [one for one in BLOCKS if one.language in ("json", "csv")], ids=str)
def test_a_sample_file_is_one_that_we_read(block, tmp_path):
    path = tmp_path / "sample"
    path.write_text(block.text, encoding="utf-8")
    document = json.loads(block.text) if block.language == "json" else {}
    if "runs" in document:
        assert load_result(path).runs
    elif "time" in document:
        assert all(Decision(document["time"], *row).egress_class for row in document["classes"])
    elif "ports" in document and "coflows" not in document:
        assert read_layout(path).ports
    else:
        warnings = []
        assert len(read(block.text, warnings)) and not warnings


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```sh\nfalse\ntrue\n```", "page.md:1"),
        ("- A list:\n\n  ```python\n  raise SystemExit('indented')\n  ```", "indented"),
        ("```console\n$ echo 1.5\n1.6\n```", "page.md:1"),
        ("```console\n$ echo 1.55\n1.5\n```", "page.md:1"),
        ('```console\n$ echo \'{"a": 1}\'\n{"b": 1}\n```', "page.md:1"),
        ("```sh\necho 2\n```\n```text output\n3\n```", "page.md:4"),
        ("```sh\ncofair compare --help\n```", "needs a mark"),
    ],
)
def test_a_wrong_page_is_caught(text, complaint, tmp_path):
    (tmp_path / "page.md").write_text(text + "\n")
    with pytest.raises(AssertionError, match=complaint):
        follow(tmp_path / "page.md", tmp_path)
