"""`--version`, and completion in a real Bash, set up as docs/commands.md says."""

import configparser
import shlex
import subprocess

import pytest
from manual import BLOCKS, ROOT, furnish
from processes import cofair


def test_the_version_is_that_of_the_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert cofair("--version").stdout == f"cofair, version {setup['metadata']['version']}\n"


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("con", ["controller", "convert"]),
        ("generate w", ["wide-narrow"]),
        ("simulate jobs.csv --sch", ["--schedulers"]),
        ("order jobs.csv --phi v", ["volume"]),
    ],
)
def test_bash_completes_commands_flags_and_choices(typed, offered, tmp_path):
    [set_up] = [block.text for block in BLOCKS if "bash_source" in block.text]
    words = ["cofair", *typed.split()]
    press_tab = f"""
        COMP_WORDS=({shlex.join(words)}) COMP_CWORD={len(words) - 1}
        [[ $(complete -p cofair) =~ -F\\ ([^ ]+) ]]
        "${{BASH_REMATCH[1]}}" cofair
        echo "${{COMPREPLY[@]}}"
    """
    argv = ["bash", "-ec", set_up + press_tab]
    done = subprocess.run(argv, env=furnish(tmp_path), capture_output=True, text=True, timeout=60)
    assert sorted(done.stdout.split()) == offered, done.stderr
