"""Describes the public surface. Run it under a release to record that release's."""

import inspect
import json

import vardgpu as vg
from vardgpu._cli import main


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe():
    """Each callable's [name, kind, default] in order; classes' members; commands' flags."""
    callables, members = {}, {}
    for name in vg.__all__:
        value = getattr(vg, name)
        if inspect.isclass(value):
            if issubclass(value, Exception):
                members[name] = [base.__name__ for base in value.__mro__]
                continue
            members[name] = [member for member in dir(value) if member[0] != "_"]
            for member in members[name]:
                if inspect.isfunction(method := getattr(value, member)):
                    callables[f"{name}.{member}"] = _parameters(method)
        callables[name] = _parameters(value)
    for name, command in main.commands.items():
        members[f"vardgpu {name}"] = sorted(
            flag for p in command.params for flag in (*p.opts, *p.secondary_opts)
        )
    return {"callables": callables, "members": members}


if __name__ == "__main__":
    found = describe()
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in found.items()
    )
    print("{" + ",\n".join(parts) + "}")
