import math

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from lifelines_iph.model.links import check_link, log_link


def test_the_log_of_a_link_and_its_slope():
    x = np.array([-3.0, 0.0, 2.0])
    softplus = np.log1p(np.exp(x))
    assert_allclose(
        log_link(lambda x: anp.logaddexp(0, x), x), [np.log(softplus), expit(x) / softplus]
    )


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ("log", "must be"),
        (math.exp, "autograd.numpy"),
        (lambda x: x, "positive"),
        (lambda x: anp.sum(anp.exp(x)), "elementwise"),
    ],
)
def test_a_bad_link_is_refused(link, message):
    with pytest.raises(ValueError, match=message):
        check_link(link)
