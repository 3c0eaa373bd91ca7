"""`cofair testbed`: keep a testbed up."""

from __future__ import annotations

import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..topologies.spec import CHOSEN, MAX_PORTS, SwitchSpec, usual_mtu
from . import options
from .switch_options import switch_options

if TYPE_CHECKING:
    from ..scheduler import Target


@click.command()
@click.option(
    "--ports", type=click.IntRange(1, MAX_PORTS), default=8, help="M: as many senders and receivers."
)
@click.option(
    "--rate",
    type=options.Parsed("RATE", options.parse_link_rate),
    default="10Mbit",
    help="Every link's goodput.",
)
@switch_options("1500, or 9000 above 25Mbit")
@click.option(
    "--duplex", is_flag=True, help="One host on each port, which sends and receives: for `cofair run`."
)
@options.scheduler_option
@options.phi_option
@options.slowdown_option
@options.scheduler_settings("budget")
@options.api_option
@click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the controller's state in this folder.",
)
def command(
    ports: int,
    rate: float,
    mtu: int | None,
    scheduler: str,
    phi: str,
    slowdown: Target,
    api: str,
    state: Path | None,
    **flags: Any,
) -> None:
    """Keep a Big Switch and its controller up, for `cofair submit` and for your own jobs.

    On a terminal this gives the Mininet prompt. Without one it serves until it is signalled, and passes
    the controller's log to standard error.
    """
    from ..experiments.measured.comparison import require_live
    from ..experiments.testbed.outside import Testbed
    from ..scheduler.support.units import format_rate
    from .terminal import line, stderr

    require_live(scheduler)
    switch = {name: flags.pop(name) for name in (*CHOSEN, "duplex")}
    spec = SwitchSpec.uniform(ports, rate, mtu=mtu or usual_mtu(rate), **switch)
    chosen = {"scheduler": scheduler, "phi": phi, "slowdown": str(slowdown)}
    policy: dict[str, Any] = {name: value for name, value in chosen.items() if options.given(name)}
    if own := options.settings_for([scheduler], flags, on_packets=True):
        policy |= {"scheduler": scheduler, "options": own}
    interactive = sys.stdin.isatty() and sys.stdout.isatty()
    with Testbed(spec, api=api, state=state, policy=policy, interactive=interactive) as bed:
        line(f"Testbed ready: {ports} ports at {format_rate(rate)}, API at http://{bed.api}", console=stderr)
        queues = "" if spec.is_ideal else f", with queues of {spec.buffer} packets"
        line(f"TCP is {spec.tcp}{queues}, on the {spec.datapath} datapath", console=stderr)
        last, pair = ports - 1, "h0 h1" if spec.duplex else "tx0 rx0"
        hosts = f"Hosts h0..h{last}" if spec.duplex else f"Senders tx0..tx{last}, receivers rx0..rx{last}"
        line(f"{hosts}, bridge s1", console=stderr)
        with suppress(KeyboardInterrupt):
            if interactive:
                line(f"Try `ovs-ofctl dump-flows s1`, `iperf {pair}`, `log` or `help`", console=stderr)
                signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C belongs to the prompt
                bed.prompt()
            else:
                bed.wait(on_log=lambda text: click.echo(text, err=True, nl=False))
