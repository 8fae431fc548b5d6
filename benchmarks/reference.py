"""Five clinical data sets, and the best log-likelihoods known for them."""

from pathlib import Path

import pandas as pd
from lifelines.datasets import load_lung, load_rossi

from lifelines_iph.datasets import load_veterans

_DATA = Path(__file__).parent.parent / "tests" / "data"

#: For two and for three Coxian phases, in the data's own time unit. Each is the best of 25 to 100
#: random starts of an independent implementation.
BEST_KNOWN = {
    ("veteran", "weibull"): (-717.206, -716.831),
    ("veteran", "gompertz"): (-720.04, -715.627),
    ("rossi", "weibull"): (-681.622, -681.465),
    ("rossi", "gompertz"): (-681.878, -681.693),
    ("lung", "weibull"): (-1146.433, -1145.637),
    ("lung", "gompertz"): (-1146.156, -1144.945),
    ("gbsg", "weibull"): (-2565.431, -2556.794),
    ("gbsg", "gompertz"): (-2569.806, -2563.699),
    ("rotterdam", "weibull"): (-12068.103, -12053.924),
    ("rotterdam", "gompertz"): (-12068.356, -12057.484),
}


def clinical_sets() -> dict[str, tuple[pd.DataFrame, str, str]]:
    """By name, the arguments of ``fit``: a frame, its duration column and its event column."""
    sets = {
        "veteran": (load_veterans(), "time status trt prior karno"),
        "rossi": (load_rossi(), "week arrest fin age prio"),
        "lung": (load_lung(), "time status age sex"),
        "gbsg": (pd.read_csv(_DATA / "gbsg.csv"), "rfstime status age size grade nodes pgr hormon"),
        "rotterdam": (
            pd.read_csv(_DATA / "rotterdam.csv"),
            "dtime death age grade nodes hormon chemo",
        ),
    }
    return {name: (df[names.split()], *names.split()[:2]) for name, (df, names) in sets.items()}
