"""The arithmetic of the optimisers' inner loops, which in NumPy would rival the likelihood's."""

import math

from lifelines_iph._typing import Floats
from lifelines_iph.engine.compilation import kernel


@kernel
def update_inverse(inverse: Floats, step: Floats, change: Floats, image: Floats) -> None:
    """The BFGS update of an inverse Hessian, in place. ``image`` is scratch space."""
    bend = reach = 0.0
    for i in range(step.size):
        image[i] = 0.0
        for j in range(step.size):
            image[i] += inverse[i, j] * change[j]
        bend += step[i] * change[i]
        reach += image[i] * change[i]
    if bend > 0.0:
        for i in range(step.size):
            for j in range(step.size):
                outer = (1 + reach / bend) * step[i] * step[j]
                inverse[i, j] += (outer - step[i] * image[j] - image[i] * step[j]) / bend


@kernel
def unfold(folded: Floats, log_scales: Floats, x: Floats, slopes: Floats) -> None:
    """x = log(scale * (2 sinh(s / 2))^2) and dx / ds; where the scale is NaN, x = s."""
    for i in range(folded.size):
        s = folded[i]
        if math.isnan(log_scales[i]):
            x[i], slopes[i] = s, 1.0
        else:
            size = max(abs(s), 1e-30)
            shortfall = -math.expm1(-size)
            x[i] = log_scales[i] + size + 2 * math.log(shortfall)
            slopes[i] = math.copysign(2 / shortfall - 1, s)
