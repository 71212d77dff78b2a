import numpy as np
import pytest
from scipy import stats

import mpec
from mpec.study.parts.inequality import gini, theil


def test_gini_is_half_the_relative_mean_difference():
    random = np.random.default_rng(0)
    values, weights = random.lognormal(size=40), random.uniform(size=40)
    gaps = np.abs(values[:, None] - values)
    mean_gap = np.average(gaps, weights=np.outer(weights, weights))
    assert gini(values, weights) == pytest.approx(mean_gap / np.average(values, 0, weights) / 2)


def test_a_log_normal_has_its_textbook_indices():
    values = stats.lognorm(0.6).ppf((np.arange(100_000) + 0.5) / 100_000)
    assert gini(values) == pytest.approx(2 * stats.norm.cdf(0.6 / np.sqrt(2)) - 1, rel=1e-4)
    assert theil(values) == pytest.approx(0.6**2 / 2, rel=1e-3)


@pytest.mark.parametrize(("index", "utmost"), [(gini, 3 / 4), (theil, np.log(4))])
def test_extremes_and_weights_as_repeats(index, utmost):
    assert index([2, 2, 2]) == pytest.approx(0, abs=1e-15)
    assert index([0, 0, 7, 0]) == pytest.approx(utmost)
    assert index([5, 1, 9], [2, 3, 0]) == pytest.approx(index([1, 5, 1, 5, 1]))


@pytest.mark.parametrize("index", [gini, theil])
@pytest.mark.parametrize(
    "given", [([1, np.nan],), ([1, -1, 3],), ([0, 0],), ([],), ([1, 2], [1]), ([1, 2], [2, -1])]
)
def test_values_without_an_index_are_refused(index, given):
    with pytest.raises(mpec.InputError):
        index(*given)
