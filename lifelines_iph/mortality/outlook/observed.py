"""Life tables of observed rates, to set beside a forecast's."""

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.mortality.history import History
from lifelines_iph.mortality.outlook.graduation import band_log_rates
from lifelines_iph.mortality.outlook.outlook import Outlook, column_of

#: From this age on a cell is often empty for want of survivors, and the model's rate stands in.
_SPARSE_AGE = 95


def observed_column(fit: Outlook, history: History, name: str, interest: float | None) -> Floats:
    """A column of each year's period table, with years down and the forecast's single ages across.

    Within a wide band, and past the last, the rates have the forecast's shape. What depends on a
    missing cell is NaN.
    """
    layout, ages = history.layout, fit.graduation.ages
    modelled = fit.graduation.log_rates(fit.log_rates(layout.years))
    rates = np.where(ages >= min(_SPARSE_AGE, _end(fit)), np.exp(modelled), np.nan)
    for start, width, observed in zip(layout.ages, layout.band_widths, history.rate.T, strict=True):
        if start not in ages:
            continue
        inside = (ages >= start) & (ages < start + width)
        if width < np.inf:
            band = band_log_rates(modelled, np.array([start - ages[0]]), np.array([width]))
            own = observed[:, None] * np.exp(modelled[:, inside] - band)
        else:  # no deaths in an open band would be a life without end
            own = np.where(observed > 0, observed, np.nan)[:, None]
        rates[:, inside] = np.where(np.isnan(own), rates[:, inside], own)
    with np.errstate(invalid="ignore"):
        return column_of(rates, name, interest)


def _end(fit: Outlook) -> float:
    return float(fit.layout.ages[-1] + fit.layout.band_widths[-1])
