"""Writes docs/reference.md from the docstrings of the public Python names.

It reads the source and imports nothing, so the page is the same under any Python and any library versions.
"""

from __future__ import annotations

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "reference.md"
MODULES = (
    "cofair.scheduler",
    "cofair.scheduler.exact",
    "cofair.workloads",
    "cofair.experiments",
    "cofair.controller",
    "cofair.controller.rules",
)
WIDTH = 100
OPENING = """\
# Python reference

The public names of each module. `python scripts/reference.py` writes this page from their docstrings, so
make changes there. Sizes are bytes, times are seconds, and rates are bytes per second. `Floats` and `Ints`
are NumPy arrays. [Simulating](simulate/simulating.md), [workloads](simulate/workloads.md#from-python) and
[the API](deploy/api.md#the-python-client) have examples.
"""


class Definition(NamedTuple):
    name: str
    node: ast.stmt
    doc: str | None
    file: Path


def file_of(module: str) -> Path:
    path = ROOT.joinpath(*module.split(".")[1:])
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def tree_of(module: str) -> ast.Module:
    return ast.parse(file_of(module).read_text(encoding="utf-8"))


def definitions(body: list[ast.stmt], file: Path) -> dict[str, Definition]:
    """By name, what a module or a class defines. A value's docstring is the string below its assignment."""
    found = {}
    for node, below in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = Definition(node.name, node, ast.get_docstring(node), file)
        elif isinstance(node, ast.Assign) and isinstance(target := node.targets[0], ast.Name):
            has_doc = isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant)
            doc = inspect.cleandoc(below.value.value) if has_doc else None
            found[target.id] = Definition(target.id, node, doc, file)
    return found


def find(module: str, name: str) -> Definition:
    """Follow relative imports to where `name` is defined."""
    file, tree = file_of(module), tree_of(module)
    if found := definitions(tree.body, file).get(name):
        return found
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level and name in (one.name for one in node.names):
            return find(resolve_name("." * node.level + (node.module or ""), package), name)
    raise LookupError(f"{module} neither defines nor imports {name}")


def public(module: str) -> list[Definition]:
    """Those in `__all__`, or without one, those with no leading underscore."""
    own = definitions(tree_of(module).body, file_of(module))
    names = ast.literal_eval(own["__all__"].node.value) if "__all__" in own else own
    return [find(module, name) for name in names if not name.startswith("_")]


def methods(owner: Definition) -> list[Definition]:
    if not isinstance(owner.node, ast.ClassDef):
        return []
    members = definitions(owner.node.body, owner.file).values()
    return [one for one in members if isinstance(one.node, ast.FunctionDef) and not one.name.startswith("_")]


def undocumented() -> list[str]:
    missing = []
    for module in MODULES:
        for one in public(module):
            missing += [f"{module}.{one.name}"] * (not one.doc)
            missing += [f"{module}.{one.name}.{method.name}" for method in methods(one) if not method.doc]
    return missing


def decorators(node: ast.FunctionDef) -> str:
    return " ".join(map(ast.unparse, node.decorator_list))


def parameters(node: ast.FunctionDef) -> list[str]:
    def written(argument: ast.arg, default: ast.expr | None = None) -> str:
        return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")

    given = node.args
    in_place = given.posonlyargs + given.args
    defaults = [None] * (len(in_place) - len(given.defaults)) + given.defaults
    found = list(map(written, in_place, defaults))
    if given.vararg or given.kwonlyargs:
        found.append("*" + (written(given.vararg) if given.vararg else ""))
    found += map(written, given.kwonlyargs, given.kw_defaults)
    if given.kwarg:
        found.append("**" + written(given.kwarg))
    return [one for one in found if one not in ("self", "cls")]


def call(name: str, arguments: list[str], returns: ast.expr | None = None) -> str:
    tail = f" -> {ast.unparse(returns)}" if returns else ""
    line = f"{name}({', '.join(arguments)}){tail}"
    if len(line) <= WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {one}," for one in arguments), f"){tail}"])


def field(node: ast.AnnAssign) -> str:
    """A field that a private helper declares, as `_chosen(default, help)` does, shows only its default."""
    if isinstance(node.value, ast.Call) and ast.unparse(node.value.func).startswith("_"):
        node = ast.AnnAssign(node.target, node.annotation, node.value.args[0], node.simple)
    return ast.unparse(node)


def signature(one: Definition) -> str:
    if isinstance(one.node, ast.FunctionDef):
        return call(one.name, parameters(one.node), one.node.returns)
    if not isinstance(one.node, ast.ClassDef):
        return ast.unparse(one.node)
    if init := definitions(one.node.body, one.file).get("__init__"):
        return call(one.name, parameters(init.node))
    fields = [node for node in one.node.body if isinstance(node, ast.AnnAssign)]
    written = ["*" if "KW_ONLY" in text else text for text in map(field, fields)]
    if written:
        return call(one.name, [text for text in written if not text.startswith("_")])
    return f"class {one.name}({', '.join(map(ast.unparse, one.node.bases))})"


def markdown(doc: str) -> str:
    """A section such as `Args:` becomes a list. The rest of a docstring is Markdown already."""

    def as_list(section: re.Match[str]) -> str:
        items = re.sub(r"^    (\w+): ", r"- `\1`: ", section[2], flags=re.MULTILINE)
        return f"{section[1]}:\n" + items.replace("\n        ", "\n  ")

    return re.sub(r"^(Args|Attributes|Raises):((?:\n    .*)+)", as_list, doc, flags=re.MULTILINE)


def method_line(owner: Definition, method: Definition) -> str:
    node = method.node
    if "property" in decorators(node):
        head = f".{method.name}: {ast.unparse(node.returns)}"
    else:
        on = owner.name if "classmethod" in decorators(node) or "staticmethod" in decorators(node) else ""
        head = f"{on}.{method.name}({', '.join(parameters(node))}) -> {ast.unparse(node.returns)}"
    doc = "\n".join(f"  {line}".rstrip() for line in markdown(method.doc).splitlines())
    return f"- `{head}`\\\n{doc}"


def paragraphs() -> Iterator[str]:
    yield OPENING.rstrip()
    yield "\n".join(f"- [{module}](#{module.replace('.', '')})" for module in MODULES)
    for module in MODULES:
        yield f"## {module}"
        yield ast.get_docstring(tree_of(module))
        for one in public(module):
            yield f"### {one.name}"
            yield f"```text\n{signature(one)}\n```"
            yield markdown(one.doc)
            if members := methods(one):
                yield "\n".join(method_line(one, method) for method in members)
            source = one.file.relative_to(ROOT).as_posix()
            yield f"Source: [{source}](../{source})"


def page() -> str:
    return "\n\n".join(paragraphs()) + "\n"


if __name__ == "__main__":
    if missing := undocumented():
        sys.exit(f"these public names have no docstring: {', '.join(missing)}")
    PAGE.write_text(page(), encoding="utf-8")
