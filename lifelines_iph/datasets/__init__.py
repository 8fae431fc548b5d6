"""Small example data sets, which are bundled so that the examples need no download."""

from lifelines_iph.datasets.loaders import load_danish_mortality, load_pbc, load_veterans

__all__ = ["load_danish_mortality", "load_pbc", "load_veterans"]
