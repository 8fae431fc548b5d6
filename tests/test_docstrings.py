"""The API reference shows the first name's default for every name of a joint entry."""

import inspect
import re

import lifelines_iph
from lifelines_iph.sklearn import SurvivalRegressor

JOINT_ENTRY = re.compile(r"^(\w+(?:, \**\w+)+)(?: : .*)?$", re.MULTILINE)


def test_arguments_that_share_an_entry_share_their_default():
    public = [SurvivalRegressor, *(getattr(lifelines_iph, name) for name in lifelines_iph.__all__)]
    public += [
        method
        for owner in filter(inspect.isclass, public)
        for _, method in inspect.getmembers(owner, inspect.isfunction)
        if method.__module__.startswith("lifelines_iph")
    ]
    mixed = set()
    for item in filter(callable, public):
        arguments = inspect.signature(item).parameters
        for entry in JOINT_ENTRY.findall(inspect.getdoc(item) or ""):
            names = arguments.keys() & re.findall(r"\w+", entry)
            if len({repr(arguments[name].default) for name in names}) > 1:
                mixed.add(f"{item.__qualname__}: {entry}")
    assert not mixed
