"""What stands for a user's scheduler in the checkpoint, since its author edits it between two studies."""

from __future__ import annotations

import ast
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import FunctionType, ModuleType

from ...scheduler import get_scheduler
from ...scheduler.run.own import OwnName
from ...scheduler.run.reach import ATOMS, LateImport, is_own, is_own_name, reach
from ...scheduler.run.registry import ENTRY_POINT_GROUP, is_built_in


def code_of(scheduler: str) -> str | None:
    """It changes with whatever decides that scheduler's runs. A built-in one is part of cofair's own code."""
    if is_built_in(scheduler):
        return None
    if isinstance(scheduler, OwnName):
        return _hash(_facts(scheduler, ()))
    package = _module_of(scheduler).partition(".")[0]
    return f"{installed_hash(scheduler)}:{_hash(_facts(scheduler, [package]))}"


def is_here(scheduler: str, code: str | None) -> bool:
    """Whether this worker has that version. A scheduler that is not installed came with the task."""
    if isinstance(scheduler, OwnName) or code is None:
        return code is not None or is_built_in(scheduler)
    return not is_built_in(scheduler) and code.startswith(installed_hash(scheduler))


def released_code(scheduler: str) -> str | None:
    """`code_of` as the checkpoints of release 805924c have it."""
    if is_built_in(scheduler) or isinstance(scheduler, OwnName):
        return None
    return _package_hash(_module_of(scheduler).partition(".")[0])


@cache
def installed_hash(scheduler: str) -> str:
    """Of a plug-in's source and of the user's modules that it imports, as this process first found them."""
    top = _module_of(scheduler).partition(".")[0]
    names, sources = [_module_of(scheduler)], {}
    for name in names:
        with suppress(Exception):  # It may be no module, but a name in one.
            is_ours = name.partition(".")[0] == top or is_own_name(name.partition(".")[0])
            if is_ours and name not in sources and (spec := find_spec(name)) and spec.origin:
                sources[name] = Path(spec.origin).read_bytes()
                names += [spec.parent or name, *_imports(sources[name], spec.parent)]
    return _hash([_package_hash(top).encode(), *(sources[name] for name in sorted(sources))])


def _imports(source: bytes, package: str | None) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


@cache
def _module_of(scheduler: str) -> str:
    get_scheduler(scheduler)
    *_, point = entry_points(group=ENTRY_POINT_GROUP, name=scheduler)
    return point.module


@cache
def _package_hash(top: str) -> str:
    try:
        spec = find_spec(top)
    except (ImportError, ValueError):
        spec = None
    folders = (spec and spec.submodule_search_locations) or ()
    sources = sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
    paths = sources or [Path(str(spec and spec.origin))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.is_file())).hexdigest()


def _facts(scheduler: str, packages: Iterable[str]) -> Iterator[bytes]:
    """Its code and values as they are in memory, its libraries, and the files and variables that it names."""
    words, folders, homes = set[str](), {""}, set[str]()
    for thing in reach(get_scheduler(scheduler), packages := tuple(packages)):
        yield (ascii(thing) if isinstance(thing, ATOMS) else type(thing).__name__).encode()
        if isinstance(thing, LateImport):
            homes.add(thing)
        elif isinstance(thing, str | Path) and len(str(thing)) < 1000:
            words.add(str(thing))
        elif isinstance(thing, FunctionType) and is_own(thing.__globals__, packages):
            folders.add(os.path.dirname(thing.__globals__.get("__file__", "")))
        elif isinstance(thing, FunctionType | type | ModuleType):
            homes.add(str(thing.__name__ if isinstance(thing, ModuleType) else thing.__module__))
    for top in sorted({home.partition(".")[0] for home in homes} - {"cofair", *sys.stdlib_module_names}):
        if not is_own_name(top):
            yield _package_hash(top).encode()
    for word in sorted(words):
        if word.isupper():
            yield ascii(os.environ.get(word)).encode()
        for path in sorted({os.path.join(folder, word) for folder in folders}):
            if os.path.isfile(path) and os.access(path, os.R_OK):
                with open(path, "rb") as file:
                    yield from iter(lambda: file.read(1 << 20), b"")


def _hash(pieces: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(b"%d:%b" % (len(piece), piece))
    return digest.hexdigest()
