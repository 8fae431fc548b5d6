"""The public names and signatures of whichever copy of the package is imported.

Run on a release, it prints the JSON file that stands beside it.
"""

import inspect
import json

import lifelines_iph
import lifelines_iph.sklearn


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name} {p.name} {p.default!r}".removesuffix(f" {p.empty!r}") for p in parameters
    ]


def signatures():
    found = {}
    for module in (lifelines_iph, lifelines_iph.datasets, lifelines_iph.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            is_warning = inspect.isclass(value) and issubclass(value, Warning)
            found[name] = arguments(value) if callable(value) and not is_warning else None
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    method = getattr(value, member)
                    home = method.__module__ if inspect.isfunction(method) else ""
                    # What scikit-learn's base classes add depends on its version.
                    if not home.startswith("sklearn"):
                        ours = home.startswith("lifelines_iph")
                        found[f"{name}.{member}"] = arguments(method) if ours else None
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    print("{\n" + ",\n".join(lines) + "\n}")
