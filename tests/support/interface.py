"""The public names, signatures and flags of the installed package. Run it to print a release's pin."""

import dataclasses
import importlib.util
import inspect
import json

MODULES = ["", ".codes", ".hard_inputs", ".linalg", ".neighbors", ".quantize", ".diagnostics", ".io"]
MODULES += [".cluster", ".sklearn", ".dask", ".torch", ".array_api"]


def parameters(function):
    """Each as [name, kind, the default's repr or None]."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # a class that takes its constructor from a built-in one
        return []
    return [
        [p.name, p.kind.name.lower(), None if p.default is p.empty else repr(p.default)]
        for p in found
        if p.name != "self"
    ]


def members(cls):
    """The public attributes that a class has from this package: methods with their parameters."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("fjlt")]
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for name in {name for base in ours for name in vars(base)}:
        value = getattr(cls, name, None)
        if "Not a stable interface" not in (inspect.getdoc(value) or ""):
            found[name] = parameters(value) if inspect.isroutine(value) else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def names_of(module):
    defined = [name for name, value in vars(module).items() if inspect.getmodule(value) is module]
    found = {}
    for name in getattr(module, "__all__", [name for name in defined if not name.startswith("_")]):
        value = getattr(module, name)
        found[name] = parameters(value) if callable(value) else None
        if inspect.isclass(value):
            found |= {f"{name}.{member}": signature for member, signature in members(value).items()}
    return found


def flags():
    """For each command, the spellings of its options."""
    from fjlt.cli import commands

    return {
        name: sorted(
            spelling
            for option in commands.get_command(None, name).params
            for spelling in option.opts + option.secondary_opts
            if spelling.startswith("-")
        )
        for name in commands.list_commands(None)
    }


def main():
    lines = [
        f"{json.dumps('$ fjlt ' + name)}: {json.dumps(spellings)}" for name, spellings in flags().items()
    ]
    for module in (f"fjlt{suffix}" for suffix in MODULES):
        if importlib.util.find_spec(module):
            found = names_of(importlib.import_module(module))
            lines += [f'"{module}:{name}": {json.dumps(signature)}' for name, signature in found.items()]
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    main()
