"""Python imports this as it starts. It loads the hooks by their path, then the job's own sitecustomize."""

import importlib.machinery
import importlib.util
import os
import sys


def _run(spec: "importlib.machinery.ModuleSpec | None") -> None:
    if spec and spec.loader:
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


def _start() -> None:
    here = os.path.dirname(os.path.abspath(__file__))
    _run(
        importlib.util.spec_from_file_location("_cofair_hooks", os.path.join(here, os.pardir, "__init__.py"))
    )
    sys.modules["_cofair_hooks"].install(os.environ["COFAIR_HOOK"])
    others = [folder for folder in sys.path if os.path.abspath(folder) != here]
    _run(importlib.machinery.PathFinder.find_spec("sitecustomize", others))


if __name__ == "sitecustomize" and "COFAIR_HOOK" in os.environ:
    _start()
