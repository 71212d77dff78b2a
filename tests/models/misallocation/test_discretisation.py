import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from mpec.models.misallocation.economy import Frictions, matched_types, paper_types
from tests.models.misallocation import reference
from tests.models.misallocation.economies import STRONG, TYPICAL

# Sales have a variance here, so that draws can check their mean.
THIN = STRONG._replace(tail=14.0, output_dispersion=0.15)
kendalls, means = [st.floats(-0.7, 0.7)] * 3, [st.floats(-0.5, 0.5)] * 2
any_frictions = st.builds(
    Frictions, st.floats(5.5, 30), st.floats(0, 0.4), st.floats(0, 1.2), *kendalls, *means
)


@pytest.fixture(scope="module")
def drawn():
    return reference.entrants(THIN, 2_000_000)


def test_totals_and_taxes_are_those_of_draws(drawn):
    a, kept, labour = drawn
    sales = (a * kept / labour**0.37) ** 5
    means = [np.average(each, weights=sales) for each in (kept, kept / labour)]
    assert THIN.totals(6, 0.37) == pytest.approx([sales.mean(), *means], rel=0.01)
    taxes = [(np.std(tax), np.corrcoef(a, tax)[0, 1]) for tax in (1 - kept, labour - 1)]
    assert list(THIN.as_taxes().values()) == pytest.approx(np.ravel(taxes), abs=0.003)
    assert stats.kendalltau(a[:50_000], kept[:50_000])[0] == pytest.approx(-0.4, abs=0.01)


def test_the_papers_types_are_those_of_its_monte_carlo_steps(drawn):
    a, *wedges = drawn
    output, labour = (np.rint(stats.zscore(np.log(each))).clip(-2, 2) + 2 for each in wedges)
    cell = (5 * output + labour).astype(int)
    counts = np.bincount(cell)
    mean, common = np.bincount(cell, a) / counts, counts > 20_000
    types = paper_types(THIN, 6, least_index=1.01)
    assert types.mass == pytest.approx(counts / len(a), abs=1e-3)
    tails = (mean / (mean - 1))[common]
    assert tails.min() < 5, "so that one type has the floor"
    assert 5 * types.tail_index[common] == pytest.approx(tails.clip(min=5.05), rel=0.02)
    assert np.log(types.kept[::5]) == pytest.approx(-0.2 + 0.15 * np.arange(-2, 3))
    assert np.log(types.labour_cost[:5]) == pytest.approx(0.1 + 0.6 * np.arange(-2, 3))


def test_a_thick_tail_keeps_its_exact_mean():
    assert Frictions(5.05).mean(5) == pytest.approx(5.05 / 0.05, rel=1e-9)
    assert np.isnan(TYPICAL._replace(tail=1.9).as_taxes()["output_tax_correlation"])


def test_without_correlation_every_type_has_the_places_tail():
    frictions = Frictions(8.0, 0.1, 0.7, wedge_correlation=0.3)
    for types in (paper_types(frictions, 6, 1.2), matched_types(frictions, 6, 0.37)):
        assert types.tail_index == pytest.approx(np.full(25, 8 / 5))


@given(any_frictions, st.floats(0.2, 0.6))
def test_matched_types_have_the_exact_totals_and_wedges_never_help(frictions, beta):
    assume(np.linalg.eigvalsh(frictions.correlations)[0] > 0.01)
    types = matched_types(frictions, 6, beta)
    assert types.totals(6, beta) == pytest.approx(frictions.totals(6, beta), rel=1e-9)
    assert types.mass.sum() == pytest.approx(1) and (types.tail_index > 1).all()
    assert 0 < frictions.efficiency(6, beta) <= 1 + 1e-9
