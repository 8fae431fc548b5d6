"""Link functions, which turn the linear predictor x·β into the speed of a subject's clock.

A ``Link`` is either "exp" or a positive function written in ``autograd.numpy``.
"""

from collections.abc import Callable

import numpy as np
from autograd import make_vjp

from lifelines_iph._typing import Floats, Numeric

Link = str | Callable[[Numeric], Numeric]


def check_link(link: Link) -> None:
    """Raise a ``ValueError`` unless the link is "exp" or a usable, differentiable function."""
    if link == "exp":
        return
    if not callable(link):
        raise ValueError(f'link must be "exp" or a function in autograd.numpy, not {link!r}.')
    try:
        with np.errstate(all="ignore"):
            value, _ = log_link(link, np.zeros(2))
    except TypeError as error:
        raise ValueError(
            "link could not be differentiated. Write it with autograd.numpy, not numpy or math."
        ) from error
    if np.shape(value) != (2,) or not np.isfinite(value).all():
        raise ValueError("link must work elementwise, and be positive and finite at 0.")


def log_link(link: Callable[[Numeric], Numeric], predictor: Floats) -> tuple[Floats, Floats]:
    """The log of a user's link at each linear predictor, and the derivative of that log."""
    pull_back, value = make_vjp(link)(predictor)
    return np.log(value), pull_back(np.ones(np.shape(value))) / value
