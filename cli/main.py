"""The `cofair` command: finds the subcommand, and turns errors into one message and an exit status."""

from __future__ import annotations

import importlib
import signal
import sys
from types import FrameType

import click

from .streams import guard_streams, lost_output

# Each is the `command` of the module of that name, imported only when it is run.
COMMANDS = {
    "compare": "Measure schedulers on real traffic (the main job).",
    "simulate": "Compare schedulers in the fluid model.",
    "study": "Compare them over many workloads, with intervals.",
    "schedulers": "List the schedulers, and where each runs.",
    "order": "Print a scheduler's order, or explain it.",
    "bound": "Print the minimum slowdown.",
    "tradeoff": "Sweep the target: what fairness costs in CCT.",
    "generate": "Write a seeded workload.",
    "convert": "Convert a trace, or cut it down.",
    "testbed": "Keep a testbed up.",
    "submit": "Run simulated MapReduce jobs on that testbed.",
    "run": "Run a real job there: PyTorch, Spark or any command.",
    "exec": "Run a command on one of its hosts.",
    "status": "Show the live order and progress.",
    "controller": "Run the controller alone, for your own switch.",
    "report": "Make tables and plots from saved results.",
    "why": "Say where a coflow's time went in a saved result.",
    "reproduce": "Run the paper's experiments.",
    "doctor": "Say what this machine lacks for the testbed.",
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f".{cmd_name}", __package__).command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="cofair")
def cofair() -> None:
    """Fair coflow scheduling, measured on a Mininet Big Switch or simulated."""


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


def _interrupt(signum: int, frame: FrameType | None) -> None:
    # A signal often comes twice, to the process and to its group. The second must not stop the clean-up.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    raise Terminated if signum == signal.SIGTERM else KeyboardInterrupt


def run(arguments: list[str] | None = None) -> int:
    """Run one command line and return its exit status."""
    try:
        status = cofair.main(arguments, prog_name="cofair", standalone_mode=False)
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort as error:
        click.echo("cofair: interrupted", err=True)
        return 128 + (signal.SIGTERM if isinstance(error.__cause__, Terminated) else signal.SIGINT)
    except Exception as error:
        from ..scheduler.support.errors import CofairError, InputError

        if not isinstance(error, CofairError):
            raise
        click.echo(f"cofair: error: {error}", err=True)
        return 2 if isinstance(error, InputError) else 1


def main() -> None:
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    guard_streams()
    status = run()
    if error := lost_output():
        if not isinstance(error, BrokenPipeError):  # A reader that has seen enough needs no message.
            click.echo(f"cofair: error: cannot write to standard output: {error.strerror}", err=True)
        status = status or 1
    sys.exit(status)
