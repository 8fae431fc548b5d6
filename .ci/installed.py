"""Checks an installed copy of the package, from outside the checkout."""

from importlib.metadata import version
from importlib.resources import files

import lifelines_iph
from lifelines_iph.datasets import load_danish_mortality, load_pbc, load_veterans

assert "site-packages" in lifelines_iph.__file__, lifelines_iph.__file__
assert version("lifelines-iph") == lifelines_iph.__version__
assert files("lifelines_iph").joinpath("py.typed").is_file()
assert len(load_danish_mortality()) == 7800

df = load_veterans().eval("time = time / 100")
model = lifelines_iph.MatrixWeibullPIFitter()
model.fit(df, "time", "status", formula="trt + prior + karno").print_summary()
assert round(model.log_likelihood_, 2) == -127.74  # the paper's figure

spline = lifelines_iph.MatrixSplinePIFitter().fit(df, "time", "status", unshrunk=["trt"])
assert spline.effects_.loc["karno", "p"].max() < 1e-4 and len(load_pbc()) == 418
