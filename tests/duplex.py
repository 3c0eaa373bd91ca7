"""Real jobs on a duplex testbed, as a user starts them."""

import json
import re
from pathlib import Path

from processes import cofair, started
from waiting import eventually

from cofair.controller import Client

EXAMPLES = Path(__file__).parents[1] / "examples" / "jobs"


def _arguments(bed, name, hosts, flags, command):
    return "run", "--api", bed.api, "--job", name, "--hosts", hosts, *flags, "--", *command


def run_job(bed, *command, name="job", hosts="0-2", flags=()):
    return cofair(*_arguments(bed, name, hosts, flags, command))


def start_job(bed, *command, name="job", hosts="0-2", flags=(), **options):
    return started(*_arguments(bed, name, hosts, flags, command), **options)


def printed_json(output):
    return [json.loads(text) for text in re.findall(r"(?m)^\[h\d+\] (\{.*)", output)]


def assert_nothing_is_left(bed):
    with Client(bed.api) as client:
        eventually(lambda: not client.coflows() and client.health().switch_connected, 30)
    eventually(lambda: "nw_src" not in bed.run(["ovs-ofctl", "-OOpenFlow13", "dump-flows", "s1"]))
    assert set(bed.run(["ls", "/run/netns"]).split()) == set(bed.spec.hosts)
    assert not re.search(r"(?m)^job", bed.run(["ls", "/run"]))


def without_hook(*command):
    """The same ranks as `--hook torch` gives, with nothing of cofair in their Python."""
    ranks = "RANK=$COFAIR_INDEX WORLD_SIZE=$(echo $COFAIR_HOSTS | wc -w)"
    return [
        "sh",
        "-c",
        f'{ranks} MASTER_ADDR=${{COFAIR_HOSTS%% *}} MASTER_PORT=29500 exec "$@"',
        "sh",
        *command,
    ]
