"""The manual's pages and their fenced blocks. CONTRIBUTING.md says what each mark on a fence means."""

import os
import re
import shutil
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

from workload_samples import FACEBOOK

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FENCE = re.compile(r"^( *)(```+|~~~+)([^\n`]*)\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)
CODE = ("sh", "console", "python")
MARKS = {
    "sh": {"", "long", "switch", "serves", "tutorial"},
    "console": {"", "long"},
    "python": {"", "long"},
    "json": {""},
    "csv": {""},
    "text": {"", "output"},
}


class Block(NamedTuple):
    page: Path
    line: int
    language: str
    mark: str
    text: str

    def __str__(self):
        return f"{self.page.name}:{self.line}"


def blocks_of(page):
    text, found = page.read_text(encoding="utf-8"), []
    for fence in FENCE.finditer(text):
        language, _, mark = fence[3].strip().partition(" ")
        line = 1 + text.count("\n", 0, fence.start())
        found.append(Block(page, line, language, mark, textwrap.dedent(fence[4])))
    return found


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


BLOCKS = [block for page in PAGES for block in blocks_of(page)]


def furnish(folder):
    """Give a folder the files that pages take for granted, and return a reader's environment for it."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "FB2010-1Hr-150-0.txt").write_text(FACEBOOK)  # two invented coflows, in the trace's format
    for result in ("measured.json", "simulated.json"):
        shutil.copy(ROOT / "tests/release/f5f5ce1" / result, folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "COLUMNS": "80", "no_proxy": "*"}
