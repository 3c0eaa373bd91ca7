"""A study's table for a paper. It needs only the graphicx package."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..wording import plain_spaces
from . import text
from .design import Study
from .summary import Row, has_jobs

_COLUMNS = {
    "avg_cct_ratio": "CCT / baseline",
    "max_over_min": "max slowdown / min",
    "p95_slowdown": "p95 slowdown",
    "violations": "violations",
    "jain": "Jain",
}
_JOB_COLUMNS = {
    "avg_jct_ratio": "JCT / baseline",
    "max_job_slowdown": "max job slowdown",
    "max_job_slowdown_ratio": "max / baseline",
    "max_job_over_bound": "max / bound",
    "p95_job_slowdown": "p95 job slowdown",
    "job_violations": "violations",
}
_DEADLINE_COLUMNS = {
    "in_time_share": "in time",
    "weighted_in_time_share": "by weight",
    "rejected_share": "rejected",
}
_ROWS_ON_A_PAGE = 36
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`-"},  # which `\\` would read as its own, or the font would join
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "~": r"$\sim$",
    "±": r"$\pm$",
    "×": r"$\times$",
}


def escaped(words: str) -> str:
    """Whatever the fonts may lack is shown as an escape."""
    safe = "".join(
        sign if sign.isascii() or sign in _ESCAPES else ascii(sign)[1:-1] for sign in plain_spaces(words)
    )
    return safe.translate(str.maketrans(_ESCAPES))


def check_label(label: str) -> str:
    """A label cannot be escaped, since `\\ref` must spell it alike."""
    if not re.fullmatch(r"[A-Za-z0-9:._/+-]+", label):
        raise InputError(
            f"a label is letters, digits and the signs :._/+- as in tab:load, not {quoted(label)}"
        )
    return label


def tables(study: Study, rows: Sequence[Row], label: str | None = None) -> str:
    """One table, or as many as it takes for each to fit a page. The labels of later ones end in -2, -3..."""
    caption = (
        f"{text.title(study, rows)} ({text.settings(study)}). {text.legend(study, rows, for_latex=True)}"
    )
    if lacking := text.left_out(rows):
        caption += f" Runs left out: {lacking}."
    if any(row.has_gaps for row in rows):
        caption += " A row marked (!) lacks workloads."
    step = len(study.schedulers) * max(_ROWS_ON_A_PAGE // len(study.schedulers), 1)
    shown = text.tables(rows)[-1]
    leading = _JOB_COLUMNS if has_jobs(rows) else _COLUMNS
    columns = leading | {key: words for key, words in _DEADLINE_COLUMNS.items() if key in shown}
    parts = []
    for number, start in enumerate(range(0, len(rows), step), start=1):
        heading = rf"\caption{{{escaped(caption)}}}"
        if label is not None:
            heading += rf"\label{{{check_label(label)}{f'-{number}' * (number > 1)}}}"
        parts.append(_table(study, rows[start : start + step], heading, columns))
    return "% Needs \\usepackage{graphicx}.\n" + "".join(parts)


def _table(study: Study, rows: Sequence[Row], heading: str, columns: dict[str, str]) -> str:
    lines = [
        r"\begin{table*}",
        r"\centering",
        heading,
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * (len(study.varied) + 1)}r{'r' * len(columns)}}}",
        r"\hline",
        " & ".join([*map(escaped, study.varied), "scheduler", "$n$", *columns.values()]) + r" \\",
    ]
    for row in rows:
        is_first = row.scheduler == study.schedulers[0]
        point = [escaped(value.text) if is_first else "" for value in row.point.values()]
        cells = [*point, escaped(text.name(row)), str(row.n), *(_figure(row, key) for key in columns)]
        lines += [r"\hline"] * is_first + [" & ".join(cells) + r" \\"]
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", r"\end{table*}", ""])


def _figure(row: Row, key: str) -> str:
    mark = r"\rlap{$^\sim$}" if row.within_interval(key) else ""
    return " ".join(text.cell(row, key)).strip().replace("±", r"$\pm$ ") + mark
