"""A user's own scheduler, from a file or a notebook: loading it, naming it, and sending it to a process."""

from __future__ import annotations

import io
import pickle
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache
from importlib import invalidate_caches
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from ..model.interface import Scheduler
from ..support.errors import InputError
from ..support.units import quoted
from .reach import LateImport, is_own, reach
from .registry import CarriedName, get_scheduler, scheduler_names

_CACHED: Any = type(lru_cache(len))


class OwnName(CarriedName):
    """When it is pickled, its scheduler's code goes along, so the receiver needs none of the user's files."""

    @cached_property
    def scheduler(self) -> Scheduler:  # type: ignore[override]
        # Not on arrival: where it was made, unpacking would bind the user's classes to copies of globals.
        try:
            scheduler, modules = pickle.loads(self._packed)
        except Exception as error:
            raise InputError(f"the scheduler {self} cannot be loaded in another process: {error!r}") from None
        sys.modules.update(modules)
        return scheduler

    @cached_property
    def _packed(self) -> bytes:
        try:
            return _by_value((self.scheduler, _late_modules(self.scheduler)))
        except Exception as error:
            raise InputError(
                f"the scheduler {self} cannot be sent to another process ({error}): open files and make "
                "locks inside its functions"
            ) from None

    def pack(self) -> bytes:
        """Its scheduler as it was when this was first called. `InputError` if it cannot be sent."""
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnName, (str(self),), {"_packed": self._packed}


def _by_value(thing: object) -> bytes:
    """A pickle that holds the user's own code, and only names a library's."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:  # cloudpickle does not know these two
            if type(obj) is cached_property:
                return cached_property, (obj.func,), {"attrname": obj.attrname}
            if isinstance(obj, _CACHED) and is_own(getattr(obj.__wrapped__, "__globals__", {})):
                return _cached, (obj.__wrapped__, obj.cache_parameters())
            return super().reducer_override(obj)

    already, content = cloudpickle.list_registry_pickle_by_value(), io.BytesIO()
    modules = [module for name, module in _own_modules().items() if name not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(content).dump(thing)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def is_in_a_file(text: str) -> bool:
    return (".py:" in text or text.endswith(".py")) and text not in scheduler_names()


def name_of(scheduler: str | Scheduler) -> str:
    """A name that `get_scheduler` takes, for a known name, a `Scheduler`, or `FILE.py:NAME`.

    This runs the file, so it must never be given text from a request.
    """
    if isinstance(scheduler, str) and not isinstance(scheduler, CarriedName) and is_in_a_file(scheduler):
        scheduler = _load(scheduler)
    if isinstance(scheduler, str):
        get_scheduler(scheduler)
        return scheduler
    if not isinstance(scheduler, Scheduler):
        raise InputError(
            f"{quoted(scheduler)} is neither a scheduler's name nor a Scheduler: a function becomes one "
            "with Scheduler(name, description, order=function)"
        )
    if not isinstance(scheduler.name, str) or not 0 < len(scheduler.name.strip()) <= 100:
        raise InputError(f"a scheduler's name is a text of 1 to 100 characters, not {quoted(scheduler.name)}")
    if scheduler.name in scheduler_names():
        if scheduler != get_scheduler(scheduler.name):
            raise InputError(f"{scheduler.name} is the name of another scheduler: give yours one of its own")
        return scheduler.name
    name = OwnName(scheduler.name)
    name.scheduler = scheduler
    return name


def names_of(schedulers: str | Scheduler | Iterable[str | Scheduler]) -> list[str]:
    """`name_of` each. Two schedulers of one name are refused, since their runs would pass for repeats."""
    given = [schedulers] if isinstance(schedulers, str | Scheduler) else list(schedulers)
    names = [name_of(one) for one in given]
    for name, one in zip(names, given, strict=True):
        first = names.index(name)
        if given[first] is not one and get_scheduler(names[first]) != get_scheduler(name):
            raise InputError(f"two schedulers are named {name}: give each a name of its own")
    return names


def _load(text: str) -> Scheduler:
    file, _, name = (f"{text}:" if text.endswith(".py") else text).rpartition(":")
    path = Path(file).expanduser().absolute()
    try:
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {file}: {getattr(error, 'strerror', error)}") from None
    module = ModuleType("_cofair_own_file")
    module.__file__ = str(path)
    with _beside(path, module) as kept:
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            frames = [one for one in traceback.extract_tb(error.__traceback__) if one.filename == str(path)]
            where = f", line {frames[-1].lineno}" if frames else ""
            raise InputError(f"{file}{where}: {type(error).__name__}: {error}") from error
        scheduler = _chosen(module, file, name)
        kept |= _late_modules(scheduler)
    return scheduler


def _chosen(module: ModuleType, file: str, name: str) -> Scheduler:
    """A `Scheduler` by its variable or its own name, or else a function, which is taken for an order."""
    members = vars(module)
    schedulers = {key: one for key, one in members.items() if isinstance(one, Scheduler)}
    found = schedulers.get(name) or next((one for one in schedulers.values() if one.name == name), None)
    if found:
        return replace(found, name=name)
    if callable(order := members.get(name)) and not isinstance(order, type):
        return Scheduler(name, (order.__doc__ or f"from {file}").strip().partition("\n")[0], order=order)
    functions = [
        key for key, one in members.items() if isinstance(one, FunctionType) and one.__globals__ is members
    ]
    offer = ", ".join(f"{file}:{key}" for key in schedulers or functions)
    problem = f"{file} has no Scheduler or function {quoted(name)}" if name else f"name a scheduler of {file}"
    raise InputError(f"{problem}: " + (f"choose from {offer}" if offer else "it defines none"))


@contextmanager
def _beside(path: Path, module: ModuleType) -> Iterator[dict[str, ModuleType]]:
    """The file may import its neighbours. They are read afresh, and forgotten but for those that are kept."""

    def forget() -> dict[str, ModuleType]:
        places = {name: path.parent / name.partition(".")[0] for name in _own_modules()}
        return {
            name: sys.modules.pop(name)
            for name, place in places.items()
            if place.is_dir() or place.with_suffix(".py").is_file()
        }

    before, kept, wrote_none = forget(), dict[str, ModuleType](), sys.dont_write_bytecode
    # Python trusts a compiled file if the source has the same size and was saved in the same second.
    sys.dont_write_bytecode, sys.modules[module.__name__] = True, module
    sys.path.insert(0, str(path.parent))
    invalidate_caches()
    try:
        yield kept
    finally:
        forget()
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = wrote_none
        del sys.modules[module.__name__]
        sys.modules.update(before | kept)


def _own_modules() -> dict[str, ModuleType]:
    return {
        name: module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and name == module.__name__ != "__main__"
        and ("__file__" in vars(module) or "__path__" in vars(module))
        and is_own(vars(module))
    }


def _late_modules(scheduler: Scheduler) -> dict[str, ModuleType]:
    """The user's modules that it imports only as it runs."""
    tops = {thing for thing in reach(scheduler) if isinstance(thing, LateImport)}
    return {name: module for name, module in _own_modules().items() if name.partition(".")[0] in tops}
