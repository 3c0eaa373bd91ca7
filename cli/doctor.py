"""`cofair doctor`: what this machine lacks for the testbed."""

from __future__ import annotations

from dataclasses import asdict

import click

from . import options


@click.command()
@options.json_option
def command(as_json: bool) -> int:
    """Check the programs, privileges and kernel features that the testbed needs. Exits with 1 on a lack.

    If none is lacking, it starts a testbed of one port and sends a flow through it.
    """
    from ..topologies.linux.requirements import check_machine
    from .output import emit_json
    from .terminal import line

    checks = check_machine()
    if all(check.ok or check.optional for check in checks):
        from ..experiments.measured.rehearsal import rehearse

        checks.append(rehearse())
    ready = all(check.ok or check.optional for check in checks)
    emit_json({"ready": ready, "checks": [asdict(check) for check in checks]}, as_json=as_json, out=None)
    if not as_json:
        width = max(len(check.name) for check in checks)
        for check in checks:
            mark = "ok  " if check.ok else "note" if check.optional else "LACK"
            line(f"{mark}  {check.name:{width}}  {check.found}")
            if not check.ok:
                line(f"      to mend it: {check.remedy}", style="bold")
        line("The testbed can run here." if ready else "The testbed cannot run yet; the simulator can.")
    return 0 if ready else 1
