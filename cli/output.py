"""What a command ends with: a result or a JSON document, printed and saved."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

from ..experiments.saving import write_text
from ..experiments.wording import plain
from .tables import print_result, print_warnings
from .terminal import line, say, stderr, stdout, warn

if TYPE_CHECKING:
    from ..experiments.results import Result

# All of these were released under this module's name.
__all__ = ["emit_json", "emit_result", "line", "plain", "say", "stderr", "stdout", "warn", "write_text"]


def emit_json(document: object, *, as_json: bool, out: Path | None) -> None:
    text = json.dumps(document, allow_nan=False)
    if as_json:
        print(text)
    if out is not None:
        write_text(out, text + "\n")


def emit_result(result: Result, *, as_json: bool, out: Path | None) -> int:
    """Save and print a result. Returns the exit status that it calls for: 3 if untrusted, else 0."""
    text = result.to_json() if as_json or out is not None else ""
    try:
        if out is not None:
            write_text(out, text + "\n")
    finally:
        # A full disk must not cost the user the numbers of a long run.
        if as_json:
            print(text)
            print_warnings(result, console=stderr)
        else:
            print_result(result)
    if out is not None:
        line(f"Saved {out}", console=stderr)
    return 0 if result.trusted else 3
