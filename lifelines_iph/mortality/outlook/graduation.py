"""From the rates of a table's bands to single years of age, and on past its last age."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from lifelines_iph._typing import Floats

#: The age at which a table's open band starts. Hardly anyone reaches it in any forecast.
LAST_AGE = 130
#: Past the data, the logit of the rate rises along a line (Kannisto's curve). Its slope is that of
#: the table's last years of age, held to the range that is seen in human populations.
_SLOPE_AGES, _SLOPES = 15, (0.08, 0.15)
#: The curve levels off at 1, so a higher rate rises by the same factors as this one.
_HIGHEST_START = 0.7
#: However low an open band's rate is, the rates inside it keep this share of the curve's rise.
_LEAST_RISE = 0.25
#: Each step of matching the bands gains about a digit.
_STEPS = 8
#: The log rates that exp can take, with room for sums.
LOG_LIMIT = 300.0


def middles(ages: Floats, widths: Floats, log_rates: Floats) -> Floats:
    """The age that stands for each band. In an open one it is the mean age at death."""
    return ages + np.where(widths < np.inf, widths / 2, np.clip(np.exp(-log_rates), 0.5, 15))


def single_years(rates: Floats) -> tuple[Floats, Floats]:
    """The chance to die and the mean time lived at each age, where the last age is open.

    The hazard is constant within a year of age.
    """
    dying, lived = -np.expm1(-rates), special.exprel(-rates)
    dying[..., -1], lived[..., -1] = 1.0, 1 / rates[..., -1]
    return dying, lived


def band_log_rates(log_rates: Floats, starts: Floats, widths: Floats) -> Floats:
    """Central death rates over bands, whose starts count from the first of the single years."""
    result = np.empty((*log_rates.shape[:-1], len(starts)))
    for band, (start, width) in enumerate(zip(starts, widths, strict=True)):
        if width == 1:
            result[..., band] = log_rates[..., int(start)]
            continue
        end = int(min(start + width, log_rates.shape[-1]))
        rates = np.exp(log_rates[..., int(start) : end].clip(-LOG_LIMIT, LOG_LIMIT))
        lived = special.exprel(-rates) if width < np.inf else single_years(rates)[1]
        lived[..., 1:] *= np.exp(-np.cumsum(rates[..., :-1], axis=-1))
        result[..., band] = np.log((lived * rates).sum(axis=-1) / lived.sum(axis=-1))
    return result


@dataclass(frozen=True, eq=False)
class Graduation:
    """A curve by single years, which is bent smoothly until it has the bands' own rates."""

    #: The single years, and the bands' starts counted from the first of them.
    ages: Floats
    starts: Floats
    widths: Floats
    template: Floats
    #: How the single years (down) follow a small change of the bands' log rates (across).
    spread: Floats

    @classmethod
    def of(
        cls, ages: Floats, widths: Floats, log_rates: Floats, shape: Floats | None = None
    ) -> Graduation:
        """Start from one year's bands. `shape` has log rates by single years, if any are known."""
        closed, starts = widths < np.inf, ages - ages[0]
        end = ages[-1] + (widths[-1] if closed[-1] else 0)
        grid = np.arange(ages[0], max(LAST_AGE, end) + 1)
        middle, inside = middles(ages, widths, log_rates), grid < end
        known, logs = middle[closed], log_rates[closed]
        rise = _kannisto(known, logs, grid + 0.5)
        line = interpolate.make_interp_spline(np.log(known), logs, k=min(known.size - 1, 1))
        template = line(np.log(np.minimum(grid + 0.5, known[-1]))) + rise
        if shape is not None:
            template[inside] = shape[: inside.sum()]
            template[~inside] += (template[inside][-1] - logs[-1]) - rise[inside][-1]
        tents = np.array([np.interp(grid + 0.5, middle, row) for row in np.eye(ages.size)])
        slopes = _slopes(template, tents, starts, widths)
        return cls(grid, starts, widths, template, np.linalg.solve(slopes, tents).T)

    def log_rates(self, bands: Floats) -> Floats:
        """Turn log rates of the bands, along the last axis, into those of single years."""
        singles = np.tile(self.template, (*bands.shape[:-1], 1))
        for _ in range(_STEPS if (self.widths != 1).any() else 1):
            singles += (bands - band_log_rates(singles, self.starts, self.widths)) @ self.spread.T
        last = int(self.starts[-1] + (self.widths[-1] if self.widths[-1] < np.inf else 0)) - 1
        least = singles[..., last, None] + _LEAST_RISE * (
            self.template[last:] - self.template[last]
        )
        singles[..., last:] = least + np.maximum.accumulate(singles[..., last:] - least, axis=-1)
        return singles

    def elasticities(self) -> Floats:
        """How each band's log rate follows a shift of the log hazard. An open one lags behind."""
        return _slopes(self.template, np.ones((1, self.ages.size)), self.starts, self.widths)[0]

    def following(self, ages: Floats, widths: Floats) -> Floats:
        """How other bands (down) follow a small change of the table's own (across)."""
        return _slopes(self.template, self.spread.T, ages - self.ages[0], widths).T


def _kannisto(middle: Floats, log_rates: Floats, ages: Floats) -> Floats:
    """The rise of the log rate from the last band's middle to each later age, and 0 before it."""
    logits = special.logit(np.exp(log_rates.clip(-LOG_LIMIT, np.log(_HIGHEST_START))))
    recent = middle >= middle[-1] - _SLOPE_AGES
    slope = np.mean(_SLOPES)
    if recent.sum() > 1:
        slope = np.clip(np.polyfit(middle[recent], logits[recent], 1)[0], *_SLOPES)
    later = logits[-1] + slope * np.maximum(ages - middle[-1], 0)
    return special.log_expit(later) - special.log_expit(logits[-1])


def _slopes(template: Floats, directions: Floats, starts: Floats, widths: Floats) -> Floats:
    """The derivative of each band's log rate (across) in each direction (down)."""
    step = 1e-4
    up, down = (band_log_rates(template + by * directions, starts, widths) for by in (step, -step))
    return (up - down) / (2 * step)
