"""What a program can rely on, as plain data: Python names, commands and routes.

To record a release, run this with that release's Python:

    python tests/surface.py > tests/release/COMMIT/surface.json
"""

import dataclasses
import inspect
import json
import pkgutil
import sys

import click

MODULES_WITH_ALL = [
    "cofair.cli.controller",
    "cofair.cli.output",
    "cofair.controller",
    "cofair.controller.client",
    "cofair.controller.framework",
    "cofair.experiments",
    "cofair.scheduler",
    "cofair.workloads",
]
NAMED_IN_THE_DOCS = [
    "cofair.cli.main.main",
    "cofair.controller.app.CofairApp",
    "cofair.controller.rules.expected_table",
    "cofair.experiments.results.load_result",
    "cofair.scheduler.exact.exact_min_slowdown",
]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("cofair.")


def parameters(function):
    """[name, kind, default] of each. A default is its repr if that is a literal, and null if required."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "..."

    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that takes what Exception takes
        return []
    return [[one.name, one.kind.name, default(one.default)] for one in found]


def describe(thing):
    if not is_ours(thing) or not (inspect.isclass(thing) or inspect.isfunction(thing)):
        return {}
    if inspect.isfunction(thing):
        return {"parameters": parameters(thing)}
    names = {name for base in thing.__mro__ if is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    names |= set(getattr(thing, "model_fields", ()))
    members = {}
    for name in sorted(names):
        if not name.startswith(("_", "model_")) or name in ("__enter__", "__len__"):
            member = getattr(thing, name, None)
            members[name] = parameters(member) if inspect.isroutine(member) and is_ours(member) else []
    bases = [base.__name__ for base in thing.__mro__[1:-1] if issubclass(base, Exception)]
    return {"parameters": parameters(thing), "members": members, "caught_as": bases}


def names():
    paths = [
        f"{module}.{name}" for module in MODULES_WITH_ALL for name in pkgutil.resolve_name(module).__all__
    ]
    return {path: describe(pkgutil.resolve_name(path)) for path in paths + NAMED_IN_THE_DOCS}


def commands(command=None, path="cofair"):
    """By command line, each flag or argument."""
    command = command or pkgutil.resolve_name("cofair.cli.main:cofair")
    context = click.Context(command)
    found = {path: {}}
    arguments = [one for one in command.params if isinstance(one, click.Argument)]
    for one in command.get_params(context):
        default = one.default if isinstance(one.default, str | int | float) else None
        if default is False:  # Click 8.2 says so of a flag with no default, and later versions say nothing.
            default = None
        facts = {"required": one.required, "nargs": one.nargs, "multiple": one.multiple, "default": default}
        facts |= {"is_flag": getattr(one, "is_flag", False), "envvar": one.envvar}
        facts["choices"] = list(getattr(one.type, "choices", ()))
        spellings = (
            [f"argument {arguments.index(one)}"] if one in arguments else one.opts + one.secondary_opts
        )
        found[path] |= dict.fromkeys(spellings, facts)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            found |= commands(command.get_command(context, name), f"{path} {name}")
    return found


def routes(openapi):
    """Each route's statuses, and each schema's fields."""
    statuses = {
        f"{method.upper()} {path}": sorted(operation["responses"])
        for path, methods in openapi["paths"].items()
        for method, operation in methods.items()
        if method != "parameters"
    }
    schemas = {
        name: {"fields": sorted(schema["properties"]), "required": sorted(schema.get("required", ()))}
        for name, schema in openapi["components"]["schemas"].items()
    }
    return {"statuses": statuses, "schemas": schemas}


def surface():
    from cofair.controller.web.openapi import document
    from cofair.scheduler import scheduler_names

    return {
        "names": names(),
        "commands": commands(),
        "schedulers": dict.fromkeys(scheduler_names()),
        **routes(document(needs_token=False)),
    }


if __name__ == "__main__":
    # One line for each entry, so that a reader can search it.
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in entries.items())
        + "\n}"
        for part, entries in surface().items()
    )
    sys.stdout.write("{" + ",\n".join(parts) + "}\n")
