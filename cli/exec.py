"""`cofair exec`: a command on a node of a standing testbed."""

from __future__ import annotations

import os

import click

from . import options


@click.command(context_settings={"allow_interspersed_args": False})
@options.api_option
@click.argument("node")
@click.argument("argv", metavar="COMMAND...", nargs=-1, required=True, type=click.UNPROCESSED)
def command(api: str, node: str, argv: tuple[str, ...]) -> None:
    """Run COMMAND on NODE of the standing testbed: a host (tx0, rx0, or h0 if duplex) or the bridge (s1).

    It runs with your own privileges, so you must be the user who started the testbed.
    """
    from ..experiments.testbed.agent_client import command_on
    from ..topologies.linux.programs import search_path

    words = command_on(api, node, argv[1:] if argv[0] == "--" else argv)
    os.execvpe(words[0], words, {**os.environ, "PATH": search_path()})
