"""The public names and signatures of whichever copy of the package is imported.

Run on a release, it prints the JSON file that stands beside it.
"""

import inspect
import json

import lifelines_iph


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name} {p.name} {p.default!r}".removesuffix(f" {p.empty!r}") for p in parameters
    ]


def signatures():
    found = {}
    for module in (lifelines_iph, lifelines_iph.datasets):
        for name in module.__all__:
            value = getattr(module, name)
            found[name] = arguments(value) if callable(value) else None
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    own = getattr(value, member)
                    ours = inspect.isfunction(own) and own.__module__.startswith("lifelines_iph")
                    found[f"{name}.{member}"] = arguments(own) if ours else None
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    print("{\n" + ",\n".join(lines) + "\n}")
