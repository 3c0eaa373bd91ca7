"""Text as editors and spreadsheets save it: encodings, decimal marks and cells that look like formulas."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted

Warn = Callable[[str], None]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FORMULA_STARTS = tuple("=+-@＝＋－＠#")  # and `#`, which starts a comment
_CONTROLS = r"\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069"
_CONTROL = re.compile(f"[{_CONTROLS}]")
_ESCAPE = re.compile(r"\\u([0-9a-f]{4})")

# Numbers that `float` reads as every locale would: no comma, and not three digits after a point.
is_plain_number = re.compile(r"[0-9]+(?:\.(?:[0-9]{0,2}|[0-9]{4,}))?").fullmatch

_NUMBER = re.compile(r"([+-]?[0-9.,][0-9.,'’ \u00a0\u202f\u2009]*(?<=[0-9.,]))(.*)", re.DOTALL)
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_WITH_DECIMAL_MARK = {
    mark: re.compile(
        rf"[+-]?([0-9]*|[1-9][0-9]{{0,2}}(?:[{other}'’ \u00a0\u202f\u2009][0-9]{{3}})+)(?:[{mark}]([0-9]*))?"
    )
    for mark, other in (".,", ",.")
}


def _marked_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def opening(data: bytes) -> str:
    """Enough of a file to recognise it by, even if it is not text."""
    return data[: 2**16].decode(_marked_encoding(data) or "utf-8", errors="replace").replace("\ufeff", "")


def decode(data: bytes, warn: Warn, *, may_be_cut: bool = False) -> str:
    """The text of a file, without byte-order marks. One that `may_be_cut` may end inside a character."""
    encoding = _marked_encoding(data)
    if may_be_cut and encoding is None:
        data = data.rstrip(b"\0")  # what a file system may leave of the last writes before a crash
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, final=not may_be_cut)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or error.reason == "unexpected end of data":
            raise InputError(
                f"line {line}: not valid {(encoding or 'utf-8').upper()}; the file is damaged or cut short"
            ) from None
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            raise InputError(f"line {line}: this is not text in UTF-8, UTF-16 or Windows-1252") from None
        warn(f"line {line} is not UTF-8, so the file is read as Windows-1252")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line}: a NUL byte; this is not a text file, or it is damaged")
    return text.replace("\ufeff", "").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def lines(text: str) -> Iterator[str]:
    """Each line with its ending (LF, CRLF or CR), without a second copy of the whole text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def spreadsheet_safe(text: str) -> str:
    r"""`text` for a CSV cell, behind an apostrophe if a spreadsheet might run it as a formula.

    Text with a control character, which could drive a terminal, is written with escapes, as in
    `e'red\u001b[31m'`. `read_workload` undoes both. The caller still has to quote the cell.
    """
    if _CONTROL.search(text) or _is_escaped(text):
        return escaped(text)
    return f"'{text}" if _needs_guard(text) else text


def escaped(text: str, also: str = "") -> str:
    """`text` as `cell_text` reads it, with escapes for control characters and those in the class `also`."""
    return "e'" + re.sub(rf"[\\{_CONTROLS}{also}]", lambda sign: f"\\u{ord(sign[0]):04x}", text) + "'"


def cell_text(cell: str) -> str:
    """What a cell says: the inverse of `spreadsheet_safe`, and otherwise without padding."""
    if _is_escaped(bare := cell.strip()):
        return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), bare[2:-1])
    return cell[1:] if cell.startswith("'") and _needs_guard(cell[1:]) else cell.strip()


def _is_escaped(text: str) -> bool:
    return text.startswith("e'") and text.endswith("'") and bool(_ESCAPE.search(text))


def _needs_guard(text: str) -> bool:
    # Text that already looks guarded is guarded again, so that reading removes exactly what writing added.
    bare = text.lstrip("'")
    return bare.startswith(_FORMULA_STARTS) or bare != bare.strip()


def number_text(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(value).removesuffix(".0")


class Numerals:
    """Rewrites one file's numbers (`0,5`, `1.500.000`, `4,00E+06`) with a decimal point and no grouping.

    `1,500` alone could be either of two numbers. The file's other numbers, which `cells` lists, settle it.
    """

    def __init__(self, cells: Callable[[], Iterable[str]], *, point_is_usual: bool = True) -> None:
        self._cells = cells
        self._point_is_usual = point_is_usual

    def plain(self, cell: str) -> str:
        cell = cell.strip().replace("−", "-")
        match = _NUMBER.fullmatch(cell)
        if not match:
            return cell
        digits, rest = match.groups()
        if either := _EITHER_WAY.fullmatch(digits):
            marks = [either[1] if rest[:1] in ("e", "E") else self._settle(cell, either[1])]
        else:
            marks = [".", ","]
        for mark in marks:
            if _WITH_DECIMAL_MARK[mark].fullmatch(digits):
                return re.sub(rf"[^0-9+\-{mark}]", "", digits).replace(mark, ".") + rest
        return cell

    def _settle(self, cell: str, mark: str) -> str:
        if len(self._marks_in_use) == 1:
            return next(iter(self._marks_in_use))
        if mark == "." and self._point_is_usual and not self._marks_in_use:
            return "."
        digits = _EITHER_WAY.match(cell)
        assert digits
        raise InputError(
            f"{quoted(cell)} is ambiguous, as {mark!r} may mark decimals or thousands: "
            f"write {digits[0].replace(mark, '')} or {digits[0]}0"
        )

    @cached_property
    def _marks_in_use(self) -> set[str]:
        marks = set()
        for cell in self._cells():
            if ("." in cell or "," in cell) and (match := _NUMBER.fullmatch(cell.strip())):
                fitting = [mark for mark, form in _WITH_DECIMAL_MARK.items() if form.fullmatch(match[1])]
                if len(fitting) == 1:
                    marks.update(fitting)
        return marks


def listed(names: Iterable[str], *, most: int = 5) -> str:
    """Some of `names` for a message, such as `'a', 'b' and 12 more`."""
    names = list(names)
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
