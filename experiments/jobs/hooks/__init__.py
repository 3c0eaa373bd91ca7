"""The hooks, which run inside a job's own Python. cofair need not be installed there.

So they use the standard library alone, import nothing from outside this folder, and never let an error of
their own reach the job.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# By the name that `--hook` takes: the framework's module, and the module here that attaches to it.
HOOKS = {"torch": ("torch", "collectives"), "spark": ("pyspark", "shuffles")}


class _AfterImport:
    """Attaches a hook once the job has imported its framework, so that other programs pay nothing."""

    def __init__(self, framework: str, hook: str) -> None:
        self._framework, self._hook, self._is_looking = framework, hook, False

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name != self._framework or self._is_looking:
            return None
        self._is_looking = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_looking = False
        if spec and spec.loader:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_attach(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:  # a zip file's loader serves many modules
                    self._attach(module)

            loader.exec_module = execute_and_attach
        return spec

    def _attach(self, framework: ModuleType) -> None:
        from .link import link

        with link.guard():
            hook = importlib.import_module(f"{__name__}.{self._hook}")
            version = str(framework.__version__)
            if ".".join(version.split(".")[:2]) in hook.VERSIONS:
                hook.attach(framework)
            else:
                link.give_up(
                    f"the hook knows {self._framework} {', '.join(hook.VERSIONS)}, and not {version}"
                )


def install(name: str) -> None:
    sys.meta_path.insert(0, _AfterImport(*HOOKS[name]))
