"""Optimal weights where the moments' covariance is singular."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec

KINDS = ["AA", "Aa", "aa"]
PEOPLE = pd.get_dummies(np.random.default_rng(0).choice(KINDS, 400, p=[0.1, 0.4, 0.5])).astype(
    float
)


def pairs():
    """Hardy and Weinberg's shares, which sum to one."""
    m = pyo.ConcreteModel()
    m.p = pyo.Var(bounds=(0, 1), initialize=0.5)
    shares = m.p**2, 2 * m.p * (1 - m.p), (1 - m.p) ** 2
    return mpec.Model(m, parameters=[m.p], moments=dict(zip(KINDS, shares, strict=True)))


@pytest.mark.parametrize("weights", ["optimal", "two-step"])
@pytest.mark.parametrize("is_sample", [True, False])
def test_all_the_shares_give_what_all_but_one_do(weights, is_sample):
    def fitted(kinds, weights):
        sample = mpec.Sample(PEOPLE, kinds)
        if is_sample:
            return mpec.estimate(pairs(), sample, weights=weights)
        return mpec.estimate(
            pairs(), sample.targets, covariance=sample.covariance(), weights=weights
        )

    whole, part = fitted(KINDS, weights), fitted(KINDS[:2], weights)
    # Two steps start from weights that do depend on the share that is left out.
    tolerance = 1e-3 if is_sample and weights == "two-step" else 1e-7
    assert whole.parameters.to_numpy() == pytest.approx(part.parameters.to_numpy(), rel=tolerance)
    assert whole.j_test().statistic == pytest.approx(part.j_test().statistic, rel=10 * tolerance)
    assert whole.j_test().degrees_of_freedom == 1
    assert "The 3 moments count as 2" in whole.notes[0]


def test_a_covariance_that_is_singular_for_lack_of_clusters_is_refused():
    sample = mpec.Sample(PEOPLE.assign(half=PEOPLE.index % 2), KINDS[:2], clusters="half")
    with pytest.raises(mpec.InputError, match="too few observations or clusters"):
        mpec.estimate(pairs(), sample, weights="optimal")
