"""Text on the terminal. Results go to standard output; progress and warnings to standard error."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console

from ..experiments.wording import plain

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
