"""What every plot shares: one style, one colour for each scheduler, and export."""

from __future__ import annotations

import io
import math
import textwrap
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from ..saving import plot_format, write_bytes
from ..statistics import ccdf
from ..wording import plain, plain_spaces

STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # an id may hold dollar signs
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "cofair",  # the same data gives the same file
}
ALARM = "#c0182b"
MOST_STEPS = 1000

# Okabe and Ito's colours first, which colour-blind readers can tell apart. Dashes and markers serve in print.
_LOOKS: dict[str, tuple[str, Any, str]] = {
    "cofair": ("#0072b2", "-", "o"),
    "cofair-learn": ("#d55e00", "-", "s"),
    "philae": ("#009e73", (0, (6, 1.5)), "v"),
    "sincronia": ("#e69f00", (0, (4, 1.5)), "s"),
    "utopia": ("#009e73", (0, (5, 1.5, 1, 1.5)), "^"),
    "fair": ("#666666", (0, (1, 1.2)), "D"),
    "varys": ("#cc79a7", (0, (2, 1)), "v"),
    "cofair-refined": ("#56b4e9", "-", "P"),
    "edd": ("#d55e00", (0, (7, 2)), "X"),
    "sebf": ("#882255", (0, (3, 1, 1, 1, 1, 1)), "<"),
    "fifo": ("#999933", (0, (4, 1.5)), ">"),
    "aalo": ("#332288", (0, (2, 1)), "p"),
    "drf": ("#44aa99", (0, (7, 2)), "h"),
    "hug": ("#117733", (0, (1, 1.2)), "d"),
    "coflex": ("#aa4499", (0, (5, 1.5, 1, 1.5)), "*"),
    "elite": ("#661100", (0, (5, 1.5, 1, 1.5)), "H"),
    "lp": ("#6699cc", (0, (2, 1)), "s"),
    "scf": ("#cc6677", (0, (7, 2)), "^"),
    "ncf": ("#aa7744", (0, (1, 1.2)), "v"),
    "lcf": ("#225555", (0, (4, 1.5)), "D"),
    "pfabric": ("#ee3377", (0, (3, 1, 1, 1, 1, 1)), "X"),
    "dcoflow": ("#7b3294", "-", "d"),
    "cs-mha": ("#008b8b", (0, (2, 1)), "p"),
    "cofair-strict": ("#003f5c", "-", "h"),
    "maxmin": ("#8f2d00", (0, (3, 1, 1, 1)), "8"),
    "cofair-jobs": ("#c2185b", "-", "H"),
    "sincronia-jobs": ("#8a5a00", (0, (5, 1.5, 1, 1.5)), "P"),
    "aalo-jobs": ("#00897b", (0, (3, 1, 1, 1, 1, 1)), "X"),
    "optimal": ("#000000", "-", "*"),
}
# For any other scheduler. The three lengths share no factor, so two names seldom look alike in all.
_SPARE = (
    ("#8c564b", "#7a5195", "#bc5090", "#d62728", "#5b8c00", "#a05d00", "#e7298a"),
    ("--", "-.", (0, (6, 1, 1, 1, 1, 1))),
    ("X", "P", "*", "v", "<"),
)


def look(scheduler: str) -> tuple[str, Any, str]:
    """A scheduler's colour, dashes and marker, the same in every plot."""
    draw = zlib.crc32(plain(scheduler).encode())
    colour, dashes, marker = (choices[draw % len(choices)] for choices in _SPARE)
    return _LOOKS.get(scheduler, (str(colour), dashes, str(marker)))


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this. A user's matplotlibrc is set aside: with TeX on, it would run an id."""
    with style.context(STYLE, after_reset=True):
        yield


class StyledFigure(Figure):
    """For a figure that a user is handed: it is saved in our style, and Jupyter shows it without pyplot."""

    def savefig(self, *arguments: Any, **how: Any) -> None:
        with styled():
            super().savefig(*arguments, **how)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def label(text: str, *, longest: int = 24) -> str:
    """Users' text for a plot, with what the font lacks as escapes, which unlike empty boxes differ."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    shown = plain_spaces(text)
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[1 - longest // 2 :]}"
    return "".join(sign if font.get_char_index(ord(sign)) else ascii(sign)[1:-1] for sign in shown)


def stamp(figure: Figure, text: str, *, mark: str, alarm: bool = False) -> None:
    """Say in the plot itself where its numbers come from, since a plot travels without its page.

    `mark` is the least that must be said, which stays when the title goes.
    """
    figure.suptitle(text, x=0.005, ha="left", size=8, weight="bold", color=ALARM if alarm else "#555555")
    figure.set_label(mark)


def drop_title(figure: Figure) -> Figure:
    """For a paper, which has captions. The stamp's mark goes up the right edge in small type."""
    title = next(text for text in figure.texts if text.get_text() == figure.get_suptitle())
    title.set(text="", visible=False, in_layout=False)
    mark = "\n".join(textwrap.wrap(str(figure.get_label()), int(17 * figure.get_figheight())))
    margin = (0.03 + 0.11 * len(mark.splitlines())) / figure.get_figwidth()
    figure.set_layout_engine("constrained", rect=(0, 0, 1 - margin, 1))
    with styled():
        figure.text(0.997, 0.5, mark, rotation=90, ha="right", va="center", size=6.5, color=title.get_color())
    return figure


def log_ticks(axis: Axis, *, most: int = 8) -> None:
    """Plain numbers on a logarithmic axis: a few, however narrow or wide its range."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = next((steps for steps in ((1, 2, 5), (1, 3)) if len(steps) * decades <= most), (1,))
        axis.set_major_locator(LogLocator(subs=steps, numticks=most + 2))
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{value:g}".replace("e+0", "e").replace("e-0", "e-"))
    )
    axis.set_minor_formatter(NullFormatter())


def draw_ccdf(axes: Axes, scheduler: str, values: ArrayLike, *, name: str | None = None) -> None:
    """The curve ends in a marker at the largest value, which is the figure that matters most."""
    colour, dashes, marker = look(scheduler)
    x, share = ccdf(values)
    if len(x) > MOST_STEPS:  # Of the steps within one narrow band of shares, the first and last are enough.
        band = np.floor(np.log(share) / np.log(share[-1]) * MOST_STEPS / 2)
        changes = np.flatnonzero(np.diff(band))
        kept = np.unique([0, *changes, *(changes + 1), len(x) - 1])
        x, share = x[kept], share[kept]
    axes.plot(
        x,
        share,
        drawstyle="steps-pre",
        color=colour,
        linestyle=dashes,
        marker=marker,
        markevery=[len(x) - 1],
        label=name or label(scheduler),
    )


def render(figure: Figure, format: str) -> bytes:
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(format)
    content = io.BytesIO()
    with styled():
        figure.savefig(content, format=format, dpi=160, metadata=undated)
    return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_bytes(path, render(figure, plot_format(path)))
