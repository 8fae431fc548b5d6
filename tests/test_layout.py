"""Imports run one way, down the layers."""

import ast
from pathlib import Path

import pytest

import lifelines_iph

PACKAGE = Path(lifelines_iph.__file__).parent
LAYERS = ["diagnostics", "mortality", "fitters", "estimation", "model", "engine", "datasets"]


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_one_above_it(layer):
    above = tuple(f"lifelines_iph.{name}" for name in LAYERS[: LAYERS.index(layer)])
    assert [
        name for name in imports(layer) if name == "lifelines_iph" or name.startswith(above)
    ] == []


@pytest.mark.parametrize("layer", ["estimation", "engine"])
def test_the_numerics_know_neither_pandas_nor_lifelines(layer):
    assert {name.split(".")[0] for name in imports(layer)}.isdisjoint({"pandas", "lifelines"})
