import numpy as np
import pytest

from lifelines_iph.engine.evaluation import Chain, evaluate
from lifelines_iph.engine.ladder import RATES, RATES_AND_INITIAL
from lifelines_iph.model.structures import STRUCTURES


@pytest.mark.parametrize(
    ("name", "exits", "moves"),
    [
        ("coxian", [0, 1, 2], [(0, 1), (1, 2)]),
        ("generalized_coxian", [0, 1, 2], [(0, 1), (1, 2)]),
        ("hyperexponential", [0, 1, 2], []),
        ("generalized_erlang", [2], [(0, 1), (1, 2)]),
        ("general", [0, 1, 2], [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)]),
    ],
)
def test_jumps_and_the_rank_of_their_effect_on_the_distribution(name, exits, moves):
    structure = STRUCTURES[name]
    sources, targets = structure.jumps(3)
    assert list(zip(sources, targets, strict=True)) == [(k, 3) for k in exits] + moves
    initial = np.array([0.5, 0.3, 0.2] if structure.free_initial else [1.0, 0, 0])
    chain = Chain(
        initial, sources, targets, np.random.default_rng(0).lognormal(size=(1, sources.size))
    )
    by = RATES_AND_INITIAL if structure.free_initial else RATES
    jacobian = evaluate(
        chain, np.geomspace(0.01, 30, 40), np.zeros(40, np.int8), None, by
    ).jacobian()
    assert np.linalg.matrix_rank(jacobian, 1e-10) == structure.n_identifiable(3)
