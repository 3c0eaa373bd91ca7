"""The command that runs the controller on os-ken."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import click

from .startup.options import app_options, make_settings

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("controller", params=app_options())
@click.option("--openflow", default="127.0.0.1:6653", metavar="HOST:PORT", help="Where the switch connects.")
@click.option("--tls-cert", type=_FILE, help="Speak OpenFlow over TLS, with this certificate.")
@click.option("--tls-key", type=_FILE, help="The certificate's private key.")
@click.option("--tls-ca", type=_FILE, help="Accept only switches whose certificate this authority signed.")
def command(
    openflow: str, tls_cert: Path | None, tls_key: Path | None, tls_ca: Path | None, **options: Any
) -> None:
    """Run the controller alone, for an OpenFlow 1.3 switch that you set up.

    The switch needs a strict-priority queue for each class on every receiver's port. The controller
    names those that are missing when the switch connects, and runs until it is signalled.
    """
    settings = make_settings(options)
    with settings.api:
        from .standalone import run, tls_context

        tls = tls_context(tls_cert, tls_key, tls_ca)
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
        logging.getLogger(__package__).setLevel(logging.INFO)
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        run(settings, openflow, tls)
