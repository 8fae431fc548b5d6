"""The sandwich by cluster, against the twin's scores and against copies of each subject."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

from lifelines_iph import MatrixSplinePIFitter, MatrixWeibullPIFitter, bootstrap
from tests import twin
from tests.twin import Twin


def test_scores_are_summed_by_cluster(trial):
    sites, weights = np.arange(137) // 4, np.resize([1, 2.5, 4], 137)
    df = trial.assign(site=[f"site {k}" for k in sites], w=weights)
    model = MatrixWeibullPIFitter().fit(df, "time", "status", cluster_col="site", weights_col="w")

    def by_cluster(params):
        return np.bincount(
            sites, weights * Twin(params, df, "weibull").right_censored(df.time, df.status)
        )

    twin.assert_has_covariance(model, twin.covariance(by_cluster, model, robust=True))


@pytest.mark.parametrize("make", [MatrixWeibullPIFitter, MatrixSplinePIFitter])
def test_three_copies_as_a_cluster_give_the_robust_errors_of_one(make, trial):
    one = make().fit(trial, "time", "status", robust=True)
    copies = pd.concat([trial.assign(id=trial.index)] * 3)
    three = make().fit(copies, "time", "status", cluster_col="id")
    assert_allclose(three.summary[["coef", "se(coef)"]], one.summary[["coef", "se(coef)"]], 1e-3)
    assert_allclose([three.AIC_, three.BIC_], [one.AIC_, one.BIC_], rtol=1e-4)
    tests = [model.log_likelihood_ratio_test().test_statistic for model in (one, three)]
    assert tests[1] == pytest.approx(tests[0], rel=0.3)  # and not three times as large


def test_the_bootstrap_draws_clusters(trial):
    one = MatrixWeibullPIFitter(1).fit(trial, "time", "status")
    copies = pd.concat([trial.assign(id=trial.index)] * 3)
    three = MatrixWeibullPIFitter(1).fit(copies, "time", "status", cluster_col="id")
    drawn = [
        bootstrap(m, df, 5, show_progress=False).params for m, df in ((one, trial), (three, copies))
    ]
    assert_allclose(*drawn, rtol=1e-4)
    with pytest.raises(ValueError, match="differs in its clusters"):
        bootstrap(three, copies.assign(id=np.arange(411) // 3), 5)


def test_too_few_clusters(trial):
    with pytest.warns(StatisticalWarning, match="only 5 clusters"):
        MatrixWeibullPIFitter(1).fit(
            trial.assign(c=trial.index % 5), "time", "status", cluster_col="c"
        )
    with pytest.raises(ValueError, match="single cluster"):
        MatrixWeibullPIFitter(1).fit(trial.assign(c=1), "time", "status", cluster_col="c")
