"""All that a user's scheduler is made of: its functions, and the values and modules that they refer to."""

from __future__ import annotations

import dis
import gc
import os
import sys
import sysconfig
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

ATOMS = (str, bytes, int, float, complex, bool, type(None), PurePath)


def is_own_file(path: str) -> bool:
    """Whether it is neither Python's nor an installed library's."""
    place = PurePath(path)
    is_installed = {"site-packages", "dist-packages"} & set(place.parts)
    return not is_installed and not place.is_relative_to(sysconfig.get_path("stdlib"))


def is_own(namespace: Mapping[str, Any], packages: Collection[str] = ()) -> bool:
    """Whether these are the globals of a user's module or notebook, or of one of `packages`."""
    top, file = str(namespace.get("__name__")).partition(".")[0], namespace.get("__file__")
    if top in ("cofair", "__main__", *packages):
        return top != "cofair"
    if isinstance(file, str):
        return file.endswith(".py") and is_own_file(file)
    return top not in sys.stdlib_module_names and all(map(is_own_file, namespace.get("__path__", ())))


def is_own_name(top: str) -> bool:
    """The same of a top-level module, which is not imported for the answer."""
    if top in sys.modules:
        return is_own(getattr(sys.modules[top], "__dict__", {}))
    spec = find_spec(top)
    places = [spec.origin] if spec and spec.has_location else spec and spec.submodule_search_locations
    return bool(places) and all(is_own_file(str(place)) for place in places or ())


class LateImport(str):
    """The name of a top-level module that a function imports as it runs."""


def reach(start: object, packages: Collection[str] = ()) -> Iterator[object]:
    """Everything that `start` refers to, in an order that is the same in every process.

    A library's modules, classes and functions are given, and not entered. `packages` are no libraries.
    """
    waiting, met = [start], dict[int, tuple[int, object]]()
    while waiting:
        thing = waiting.pop()
        if id(thing) in met:
            yield f"as number {met[id(thing)][0]}"
            continue
        yield thing
        if type(thing) not in ATOMS and not isinstance(thing, LateImport):
            if type(thing) is not tuple:
                met[id(thing)] = len(met), thing  # kept alive, so that no other takes its id
            parts = _parts(thing, packages)
            waiting += [*parts, len(parts)]


def _parts(thing: Any, packages: Collection[str]) -> list[Any]:
    if type(thing) in (tuple, list):
        return list(thing)
    if type(thing) in (set, frozenset):
        return sorted(thing, key=repr)
    if type(thing) is dict:
        return list(thing.items())
    if isinstance(thing, PurePath):
        return [os.fspath(thing)]
    if isinstance(thing, CodeType):
        table = getattr(thing, "co_exceptiontable", None)
        return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames, table]
    if isinstance(thing, FunctionType):
        held = [thing.__defaults__, thing.__kwdefaults__, *map(gc.get_referents, thing.__closure__ or ())]
        if not is_own(thing.__globals__, packages):
            return [thing.__qualname__, *held]
        return [thing.__code__, vars(thing), *held, *_used(thing.__code__, thing.__globals__, packages)]
    if isinstance(thing, ModuleType):
        members = vars(thing).items() if is_own(vars(thing), packages) else ()
        return [thing.__name__, *(member for member in members if not member[0].startswith("__"))]
    if isinstance(thing, type):
        home = sys.modules.get(thing.__module__)
        if home and not is_own(vars(home), packages):
            return [thing.__qualname__]
        return [thing.__bases__, *(member for member in vars(thing).items() if member[0] != "_abc_impl")]
    with suppress(Exception):
        if callable(thing) and hasattr(thing, "__wrapped__") and not hasattr(thing, "__self__"):
            return [type(thing), thing.__wrapped__]  # a cache or a compiler around a function
        recipe = thing.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe]
        return [*recipe[:3], *(list(items or ()) for items in recipe[3:5])]
    return [type(thing), *gc.get_referents(thing)]


def _used(code: CodeType, namespace: dict[str, Any], packages: Collection[str]) -> Iterator[object]:
    """The globals that the code reads, and the modules that it imports. The user's own are imported now."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in namespace:
            yield namespace[step.argval]
        elif step.opname == "IMPORT_NAME":
            level, members = steps[index - 2].argval, steps[index - 1].argval
            top = (str(namespace.get("__package__")) if level else step.argval).partition(".")[0]
            yield LateImport(top)
            with suppress(Exception):  # It will fail again, in the run that needs it.
                if top in packages or is_own_name(top):
                    yield __import__(step.argval, namespace, None, members, level)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _used(inner, namespace, packages)
