"""The fits of the modes' costs, against the NumPy formulas in `geography` and against SciPy."""

import math
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import mpec
from geography import ModeCost, mode_choice_costs, mode_shares
from mpec.estimation import multistart
from mpec.models.modes import fit_national, fit_place_shares, value_shares
from mpec.study import mode_fit
from mpec.study.mode_choice import condense

TRUTH = {
    "road": ModeCost(1.8e-4, 0.06),
    "rail": ModeCost(1.2e-4, 0.19),
    "water": ModeCost(0.8e-4, 0.24),
}
FLOOR = -math.log(math.gamma(1 + 1 / 17.65))


def country(size):
    """Straight-line and modal distances. They are asymmetric, and some places have no water."""
    random = np.random.default_rng(3)
    names = [f"p{number}" for number in range(size)]
    points = random.uniform(0, 2500, (size, 2))
    points[1] = points[0] + 5
    km = np.linalg.norm(points[:, None] - points, axis=2)
    distances = {}
    for mode, farthest in (("road", 10), ("rail", 300), ("water", 700)):
        access = random.uniform(0, farthest, size)
        access[:2] = 0
        if mode == "water":
            access[-4:] = np.inf
        matrix = km * random.uniform(1, 1.4, km.shape) + access + access[:, None]
        distances[mode] = pd.DataFrame(matrix, names, names)
    return pd.DataFrame(km, names, names), distances


KM, DISTANCES = country(40)
SHARES = mode_shares(DISTANCES, TRUTH)
MEANS = SHARES.mean().to_dict()


def flat(costs):
    return np.array([[cost.variable, cost.fixed] for cost in costs.values()]).T.ravel()


def ranges(costs):
    matrix = mode_choice_costs(DISTANCES, costs).to_numpy()
    return {
        apart: tuple(np.percentile(matrix[abs(KM.to_numpy() / apart - 1) <= 0.05], [1, 99]))
        for apart in (700, 1300, 1900)
    }


def least_cost(costs, distances=DISTANCES):
    matrix = mode_choice_costs(distances, costs).to_numpy()
    return matrix[~np.eye(len(matrix), dtype=bool)].min()


def test_place_shares_recover_the_costs_despite_gaps_and_order():
    shares = SHARES.iloc[:5:-1, ::-1].copy()
    shares.iloc[::3, 1] = np.nan
    shuffled = DISTANCES | {"rail": DISTANCES["rail"].iloc[::-1]}
    fit = fit_place_shares(shuffled, shares, starts=3, lowest_fixed=0.06)
    assert flat(fit.costs) == pytest.approx(flat(TRUTH), rel=1e-4)
    assert len(fit.moments) == shares.count().sum()
    assert fit.optima["starts"].sum() + fit.failed == 3
    assert fit.optima["fixed_cost.rail"][0] == fit.costs["rail"].fixed


def test_noisy_shares_give_scipys_fit_from_any_seed():
    noisy = SHARES * np.random.default_rng(0).lognormal(0, 0.05, SHARES.shape)
    noisy = noisy.div(noisy.sum(axis=1), axis=0)

    def costs(x):
        return dict(zip(TRUTH, map(ModeCost, np.exp(x[:3]), [0.06, *x[3:]]), strict=True))

    def gaps(x):
        return (mode_shares(DISTANCES, costs(x)) - noisy).to_numpy().ravel()

    start = [*np.log(flat(TRUTH)[:3]), *flat(TRUTH)[4:]]
    reference = least_squares(gaps, start, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    for seed in (0, 1):
        fit = fit_place_shares(DISTANCES, noisy, starts=2, seed=seed, lowest_fixed=0.06)
        assert flat(fit.costs) == pytest.approx(flat(costs(reference.x)), rel=1e-4)
        assert fit.objective == pytest.approx(2 * reference.cost, rel=1e-4)
    assert flat(fit.costs) == pytest.approx(flat(TRUTH), rel=0.15)


def test_the_default_level_is_the_floor_unless_that_puts_a_cost_below_one():
    apart = {mode: matrix.iloc[1:15, 1:15] + 100 for mode, matrix in DISTANCES.items()}
    fit = fit_place_shares(apart, mode_shares(apart, TRUTH), starts=2)
    assert fit.costs["road"].fixed == pytest.approx(FLOOR)
    assert least_cost(fit.costs, apart) > 1

    fit = fit_place_shares(DISTANCES, SHARES, starts=2)
    assert fit.costs["road"].fixed > FLOOR
    assert 1 <= least_cost(fit.costs) < 1 + 1e-6


def test_another_elasticity_rescales_the_costs():
    fit = fit_place_shares(DISTANCES, SHARES, elasticity=17.65 / 2, starts=2, lowest_fixed=0.12)
    assert flat(fit.costs) == pytest.approx(2 * flat(TRUTH), rel=1e-4)


def test_too_few_nodes_are_noticed_and_mended(monkeypatch):
    monkeypatch.setattr(mode_fit, "NODES", 2)
    fit = fit_place_shares(DISTANCES, SHARES, starts=2, lowest_fixed=0.06)
    assert flat(fit.costs) == pytest.approx(flat(TRUTH), rel=1e-4)


@pytest.mark.parametrize("decay", [1e-5, 1e-3, 1e-2])
def test_condensed_distances_keep_their_sum(decay):
    distances = np.random.default_rng(0).uniform(50, 4000, 500)
    nodes, weights = condense(distances, 16)
    assert weights @ np.exp(-decay * nodes) == pytest.approx(np.exp(-decay * distances).sum())


def test_distances_that_differ_by_rounding_condense():
    distances = np.repeat([100.0, 900.0], 20) + 1e-12 * np.arange(40)
    nodes, weights = condense(distances, 10)
    assert weights @ np.exp(-nodes / 300) == pytest.approx(np.exp(-distances / 300).sum())


def test_national_figures_recover_the_costs():
    fit = fit_national(DISTANCES, KM, MEANS, ranges(TRUTH), starts=2)
    assert flat(fit.costs) == pytest.approx(flat(TRUTH), rel=0.02)
    model = fit.moments["model"].to_numpy()
    assert model[:3] == pytest.approx(mode_shares(DISTANCES, fit.costs).mean().to_numpy(), abs=1e-6)
    assert model[3:] == pytest.approx(np.ravel(list(ranges(fit.costs).values())), abs=3e-3)
    assert fit.binding == ()


def test_national_figures_that_ask_for_costs_below_one_are_held_back():
    cheap = {mode: replace(cost, fixed=cost.fixed - 0.04) for mode, cost in TRUTH.items()}
    assert least_cost(cheap) < 1
    first, second = (
        fit_national(DISTANCES, KM, MEANS, ranges(cheap), starts=1, seed=seed) for seed in (0, 1)
    )
    assert 1 <= least_cost(first.costs) < 1 + 1e-6
    assert "p0 and p1" in first.binding[0] or "p1 and p0" in first.binding[0]
    assert flat(first.costs) == pytest.approx(flat(second.costs), rel=1e-4)


def test_shares_that_identify_nothing_raise_with_the_reason():
    same = dict.fromkeys(["road", "rail"], DISTANCES["road"].iloc[:6, :6] * 0 + 100)
    shares = pd.DataFrame({"road": 0.7, "rail": 0.3}, KM.index[:6])
    with pytest.raises(mpec.SolveError, match=r"None of the 2 starts converged.*do not identify"):
        fit_place_shares(same, shares, starts=2)


def test_a_failed_start_is_counted_and_reported_if_it_fitted_better(monkeypatch):
    def search_from(problem, start):
        calls.append(found := original(problem, start))
        if len(calls) == 1:
            return found._replace(status=mpec.Status.NOT_IDENTIFIED)
        return found._replace(objective=1.0)

    calls, original = [], multistart._search_from
    monkeypatch.setattr(multistart, "_search_from", search_from)
    fit = fit_place_shares(DISTANCES, SHARES[:12], starts=2)
    assert fit.failed == 1
    assert "closer fit" in fit.binding[-1]


def test_an_interruption_stops_every_start(monkeypatch):
    monkeypatch.setattr(multistart, "_search_from", search := Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(mpec.SolveError) as raised:
        fit_place_shares(DISTANCES, SHARES[:12], starts=3)
    assert (raised.value.result.status, search.call_count) == (mpec.Status.INTERRUPTED, 1)


def test_value_shares_weigh_tonnes_and_never_take_missing_for_zero():
    tonnes = pd.DataFrame({"road": [1, 2, 0, 3], "rail": [10, None, 0, 0]})
    shares = value_shares(tonnes, {"rail": 408, "road": 2450, "water": 489})
    assert shares.iloc[0].tolist() == pytest.approx([2450 / 6530, 4080 / 6530])
    assert shares.iloc[1:3].isna().all(axis=None)
    assert shares.iloc[3].tolist() == [1, 0]
    with pytest.raises(mpec.InputError, match="by rail has no positive value"):
        value_shares(tonnes, {"road": 2450})
    with pytest.raises(mpec.InputError, match="negative"):
        value_shares(-tonnes, {"road": 2450, "rail": 408})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shares": SHARES.rename({"p3": "Atlantis"})}, "unknown place 'Atlantis'"),
        ({"shares": SHARES.rename({"p3": "p4"})}, "p4 twice"),
        ({"shares": SHARES.rename(columns={"rail": "rails"})}, "Did you mean 'rail'"),
        ({"shares": SHARES.assign(rail=-0.1)}, "negative"),
        ({"shares": SHARES.assign(rail="some")}, "not all numbers"),
        ({"shares": SHARES * 100}, "sum to 100"),
        ({"shares": SHARES / 2}, "sum to 0.5"),
        ({"shares": SHARES[:2]}, "5 costs are not identified by 4"),
        ({"distances": {"road": KM}}, "two modes"),
        ({"distances": DISTANCES | {"rail": KM[1:]}}, "by rail lack p0"),
        ({"distances": DISTANCES | {"rail": KM * np.nan}}, "inf for no way"),
        ({"distances": DISTANCES | {"rail": KM + np.inf}}, "joined by rail"),
        ({"distances": dict.fromkeys(TRUTH, DISTANCES["water"])}, "No mode reaches p36"),
        ({"elasticity": 0}, "elasticity"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"lowest_fixed": math.nan}, "lowest_fixed"),
    ],
)
def test_bad_place_input(changes, message):
    with pytest.raises(mpec.InputError, match=message):
        fit_place_shares(**{"distances": DISTANCES, "shares": SHARES} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shares": MEANS | {"air": 0}}, "unknown mode 'air'"),
        ({"shares": {"road": 0.8, "rail": 0.2}}, "no share for water"),
        ({"shares": MEANS | {"rail": 0.9}}, "sum to"),
        ({"cost_ranges": {9000: (2, 3)}}, "no pairs within 5% of 9000 km"),
        ({"cost_ranges": {700: (1.3, 1.2)}}, "low < high"),
        ({"cost_ranges": {700: (1.2, 1.3)}}, "6 costs are not identified by 4"),
        ({"km": KM[1:]}, "straight-line distances lack p0"),
    ],
)
def test_bad_national_input(changes, message):
    given = {"distances": DISTANCES, "km": KM, "shares": MEANS, "cost_ranges": ranges(TRUTH)}
    with pytest.raises(mpec.InputError, match=message):
        fit_national(**given | changes)
