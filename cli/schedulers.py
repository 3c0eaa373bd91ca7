"""`cofair schedulers`: every scheduler, and where it runs."""

from __future__ import annotations

from typing import Any

import click

from ..scheduler import InputError, get_scheduler, scheduler_names
from . import options
from .output import emit_json
from .tables import Line, print_table
from .terminal import line, say, warn

_SIZES = {"needed": "N", "learned": "L", "unused": "-"}


@click.command()
@click.argument("own", metavar="[FILE.py:NAME]...", nargs=-1)
@options.json_option
def command(own: tuple[str, ...], as_json: bool) -> None:
    """List the built-in schedulers, the installed plug-ins, and any of your own that you name."""
    found = []
    for name in dict.fromkeys([*scheduler_names(), *map(options.parse_scheduler, own)]):
        try:
            found.append(_facts(name))
        except InputError as error:  # One broken plug-in must not hide the rest.
            warn(str(error))
    if as_json:
        emit_json({"format": 1, "schedulers": found}, as_json=True, out=None)
        return
    body = [
        Line(
            [
                one["name"],
                " ".join(p[0].upper() for p in one["runs"]),
                _SIZES[one["sizes"]],
                one["description"],
            ]
        )
        for one in found
    ]
    print_table([["scheduler", "runs", "sizes", "what it does"]], body, left=(0, 1, 2, 3))
    line()
    say(
        "S is the simulator, T the testbed, and C the controller on your own switch. P is that controller "
        "only if its fabric file has pacing, since the scheduler sets rates. All but the exact solvers run "
        "jobs of stages, and those named *-jobs rank whole jobs. Under sizes, N needs them, a dash reads "
        "none, and L learns them, so that it needs none if its doubt is above 0. To run one of your own, say "
        "--schedulers FILE.py:NAME. --json adds each one's options.",
        style="dim",
    )


def _facts(name: str) -> dict[str, Any]:
    scheduler = get_scheduler(name)
    controller = {"exact": [], "rates": ["paced controller"]}.get(scheduler.kind, ["controller"])
    return {
        "name": name,
        "description": scheduler.description,
        "kind": scheduler.kind,
        "sizes": "unused" if scheduler.kind == "none" else scheduler.sizes,
        "runs": ["simulator", *["testbed"] * scheduler.runs_on_packets, *controller],
        "options": {option.name: option.help for option in scheduler.known_options.values()},
    }
