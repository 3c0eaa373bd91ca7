"""The controller's options: the same for `cofair controller`, `python -m cofair.controller` and Ryu."""

from __future__ import annotations

import contextlib
import os
import pickle
import shlex
import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...scheduler.support.errors import CofairError, InputError
from ..schema.limits import MAX_PORTS
from ..schema.text import check_token, is_loopback, parse_address

if TYPE_CHECKING:
    from ..schema.fabric_file import Layout

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_BACKLOG = 1024


def app_options() -> list[click.Parameter]:
    """All but those of the OpenFlow listener, which under Ryu are ryu-manager's own."""

    def option(name: str, help: str, **more: Any) -> click.Option:
        return click.Option([name], help=help, show_default=True, **more)

    return [
        option("--fabric", "The file that describes your switch.", type=_FILE),
        option(
            "--ports",
            "Instead of --fabric: hosts 10.0.0.1 to 10.0.0.M on switch ports 1 to M.",
            type=click.IntRange(1, MAX_PORTS),
            metavar="M",
        ),
        option("--rate", "With --ports, each link's goodput.  [default: 1Gbit]", metavar="RATE"),
        option("--api", "Where the HTTP API listens.", default="127.0.0.1:8080", metavar="HOST:PORT"),
        option("--api-fd", "Serve the API on this inherited socket instead.", type=int, hidden=True),
        option("--second-api-fd", "Serve it on this inherited socket too.", type=int, hidden=True),
        option("--token-file", "The API's bearer token; or set COFAIR_TOKEN.", type=_FILE),
        option(
            "--state",
            "The folder in which coflows survive a restart.",
            type=click.Path(file_okay=False, path_type=Path),
            metavar="DIR",
        ),
        option(
            "--journal",
            "Append each change of a flow's classes to this file, as JSON lines.",
            type=click.Path(dir_okay=False, path_type=Path),
        ),
        option("--scheduler", "A name, or FILE.py:NAME.  [default: as stored, else cofair]", metavar="NAME"),
        option("--schedulers-fd", "Also know those pickled in this inherited file.", type=int, hidden=True),
        option("--phi", "The slowdown's factor.  [default: plain]", type=click.Choice(["plain", "volume"])),
        option("--slowdown", "The target: min, 1.2x, 7.5, peak or inf.  [default: min]", metavar="E"),
        option(
            "--option", "An option of the scheduler; may be repeated.", metavar="NAME=VALUE", multiple=True
        ),
        option(
            "--expire",
            "Drop a coflow that is free to send and has been silent this long.",
            type=float,
            default=60.0,
            metavar="SECONDS",
        ),
        option(
            "--time-budget",
            "The longest that a scheduler such as cofair-refined may search for an order.",
            type=float,
            default=1.0,
            metavar="SECONDS",
        ),
    ]


@dataclass(frozen=True)
class Settings:
    layout: Layout
    policy: dict[str, Any]  # the fields that were given
    api: socket.socket  # listening
    token: str | None = None
    state: Path | None = None
    expire_s: float = 60.0
    budget_s: float = 1.0
    journal: Path | None = None
    second_api: socket.socket | None = None


def make_settings(options: dict[str, Any]) -> Settings:
    layout = _layout(options["fabric"], options["ports"], options["rate"])
    if not options["expire"] > 0:
        raise InputError("--expire must be above 0 seconds")
    if not 0 < options["time_budget"] <= 3:
        raise InputError("--time-budget must be above 0 and at most 3 seconds")
    policy = {name: options[name] for name in ("scheduler", "phi", "slowdown") if options[name] is not None}
    policy |= _add_own_schedulers(options["scheduler"], options.get("schedulers_fd"))
    if options["option"]:
        policy["options"] = dict(map(_option, options["option"]))
    token = read_token(options["token_file"])
    first, second = options["api_fd"], options.get("second_api_fd")
    api = _guarded(bind(options["api"], "--api") if first is None else _inherited(first), token)
    return Settings(
        layout,
        policy,
        api,
        token,
        options["state"],
        options["expire"],
        options["time_budget"],
        options["journal"],
        None if second is None else _guarded(_inherited(second), token),
    )


def _add_own_schedulers(flag: str | None, descriptor: int | None) -> dict[str, str]:
    """The one place where the controller loads a user's file. Returns the policy's part of `flag`."""
    from ...scheduler.run.own import is_in_a_file, name_of
    from ...scheduler.run.registry import add_scheduler, get_scheduler

    names = []
    if descriptor is not None:
        try:
            names = pickle.loads(os.pread(descriptor, os.fstat(descriptor).st_size, 0))
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise InputError(f"--schedulers-fd {descriptor}: {error}") from None
    chosen = [name_of(flag)] if flag and flag not in names and is_in_a_file(flag) else []
    for name in names + chosen:
        add_scheduler(get_scheduler(name))
    return {"scheduler": str(chosen[0])} if chosen else {}


def _inherited(descriptor: int) -> socket.socket:
    try:
        return socket.socket(fileno=descriptor)
    except OSError as error:
        raise InputError(f"--api-fd {descriptor}: {error.strerror}") from None


def _guarded(api: socket.socket, token: str | None) -> socket.socket:
    if not token and not is_loopback(api.getsockname()[0]):
        api.close()
        raise InputError(
            "the API needs a token on any address but loopback: give --token-file or COFAIR_TOKEN"
        )
    api.listen(_BACKLOG)
    return api


def settings_from_environment() -> Settings:
    """ryu-manager has no room for an application's flags, so they come in COFAIR_OPTIONS."""
    try:
        arguments = shlex.split(os.environ.get("COFAIR_OPTIONS", ""))
        context = click.Command("cofair", params=app_options()).make_context("COFAIR_OPTIONS", arguments)
    except click.exceptions.Exit:
        sys.exit(0)
    except click.ClickException as error:
        raise InputError(f"in COFAIR_OPTIONS: {error.format_message()}") from None
    except ValueError as error:
        raise InputError(f"in COFAIR_OPTIONS: {error}") from None
    return make_settings(context.params)


@contextlib.contextmanager
def exit_on_error() -> Iterator[None]:
    """One message and an exit status, where the `cofair` command is not there to give them."""
    try:
        yield
    except CofairError as error:
        print(f"cofair: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _option(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise InputError(f"--option {text!r} is not NAME=VALUE")
    return name, value


def _layout(fabric: Path | None, ports: int | None, rate: str | None) -> Layout:
    from ...scheduler.support.units import parse_rate
    from ..schema.fabric_file import Layout, read_layout

    if fabric and not ports and not rate:
        return read_layout(fabric)
    if ports and not fabric:
        parse_rate(rate or "1Gbit")
        return Layout.uniform(ports, rate or "1Gbit")
    raise InputError("give either --fabric FILE, or --ports M with an optional --rate")


def read_token(file: Path | None) -> str | None:
    """From a file or the environment, and never from a flag, which every user of the machine can read."""
    if file is None:
        token = os.environ.get("COFAIR_TOKEN", "").strip()
        return check_token(token) if token else None
    try:
        with file.open(encoding="utf-8-sig", errors="replace") as stream:
            return check_token(stream.read(4096).strip())
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def bind(address: str, flag: str) -> socket.socket:
    """A listening socket. `flag` is what the user should change if the address cannot be had."""
    host, port = parse_address(address)
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.listen(_BACKLOG)  # only this shows that another process has just bound the port too
    except (OSError, TypeError) as error:
        listener.close()
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot listen on {address} ({reason}): give another {flag}") from None
    return listener
