"""Phase-type survival and mortality models for lifelines."""

from lifelines_iph import datasets
from lifelines_iph.fitters.regression import (
    MatrixGompertzPIFitter,
    MatrixWeibullPIFitter,
    PhaseTypePIFitter,
    ProportionalIntensitiesFitter,
)
from lifelines_iph.fitters.univariate import (
    IPHFitter,
    MatrixGompertzFitter,
    MatrixWeibullFitter,
    PhaseTypeFitter,
)
from lifelines_iph.model.clocks import Clock
from lifelines_iph.model.distribution import IPHDistribution
from lifelines_iph.mortality.hmd import read_hmd
from lifelines_iph.mortality.lee_carter import LeeCarter

__all__ = [
    "Clock",
    "IPHDistribution",
    "IPHFitter",
    "LeeCarter",
    "MatrixGompertzFitter",
    "MatrixGompertzPIFitter",
    "MatrixWeibullFitter",
    "MatrixWeibullPIFitter",
    "PhaseTypeFitter",
    "PhaseTypePIFitter",
    "ProportionalIntensitiesFitter",
    "datasets",
    "read_hmd",
]
