"""What commands print and save. Results go to standard output; progress and warnings to standard error."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console

from ..experiments.saving import write_text
from ..experiments.wording import plain

if TYPE_CHECKING:
    from ..experiments.results import Result

__all__ = ["emit_json", "emit_result", "line", "plain", "say", "stderr", "stdout", "warn", "write_text"]

WIDTH = 80

# With markup off, an id such as "[bold]" or ":smile:" is printed as it is.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def line(*lines: str, style: str | None = None, console: Console = stdout) -> None:
    """Print lines, never cut or folded: a number that lost its end would be a wrong number."""
    text = "\n".join(map(plain, lines))
    if not console.encoding.startswith("utf"):
        text = (
            text.translate(str.maketrans({"─": "-", "×": "x", "±": "+-"}))
            .encode("ascii", "backslashreplace")
            .decode()
        )
    console.print(text, style=style, soft_wrap=True)


def say(
    text: str, *, style: str | None = None, indent: str = "", hang: str = "", console: Console = stdout
) -> None:
    """Print a paragraph, folded between words. `hang` indents all but its first line further."""
    folded = textwrap.wrap(
        plain(text),
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + hang,
        break_long_words=False,
        break_on_hyphens=False,
    )
    for part in folded:
        line(part, style=style, console=console)


def warn(message: str) -> None:
    line(f"cofair: warning: {message}", style="yellow", console=stderr)


@contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """A spinner with a changing caption on a terminal, and nothing in a log."""
    if not stderr.is_terminal:
        yield lambda caption: None
        return
    from rich.text import Text

    with stderr.status("") as status:
        yield lambda caption: status.update(Text(plain(caption)))


def emit_json(document: object, *, as_json: bool, out: Path | None) -> None:
    text = json.dumps(document, allow_nan=False)
    if as_json:
        print(text)
    if out is not None:
        write_text(out, text + "\n")


def emit_result(result: Result, *, as_json: bool, out: Path | None) -> int:
    """Save and print a result. Returns the exit status that it calls for: 3 if untrusted, else 0."""
    from .tables import print_result, print_warnings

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
