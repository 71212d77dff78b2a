"""`mpec.compare`: its figures against plain NumPy, and each caution planted and absent."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec

RANDOM = np.random.default_rng(0)
TOWNS = [f"t{n}" for n in range(40)]
PEOPLE = pd.Series(1000 / np.arange(1, 41) ** 1.3, TOWNS)
JOBS = PEOPLE * RANDOM.lognormal(0, 0.4, 40)
GOOD = JOBS * RANDOM.lognormal(0, 0.02, 40)
PAIRS = pd.MultiIndex.from_product([TOWNS] * 2, names=["origin", "destination"])
MOVES = pd.Series(np.outer(PEOPLE, PEOPLE).ravel() * RANDOM.lognormal(0, 1, 1600), PAIRS)
MOVES = MOVES[[origin != destination for origin, destination in PAIRS]]


def figures(data, forecast):
    return [np.corrcoef(data, forecast)[0, 1], np.linalg.norm(data - forecast) / len(data) ** 0.5]


def reported(found):
    return [found.summary[x] for x in ("correlation", "gap", "naive_correlation", "naive_gap")]


@pytest.mark.parametrize(("in_logs", "link"), [(True, np.log), (False, np.asarray)])
def test_the_figures_are_numpy_s_and_a_sound_model_raises_no_caution(in_logs, link):
    found = mpec.compare(JOBS, GOOD[::-1], population=PEOPLE, in_logs=in_logs)
    naive = PEOPLE * JOBS.sum() / PEOPLE.sum()
    due = figures(link(JOBS), link(GOOD)) + figures(link(JOBS), link(naive))
    assert reported(found) == pytest.approx(due)
    assert not found.finding.is_caution
    for part in (
        f"{due[0]:.2f}",
        "in proportion to population",
        f"misses: {found.misses.index[0]}",
    ):
        assert part in found.finding.detail


@settings(max_examples=10)
@given(st.floats(1e-9, 1e9), st.floats(1e-9, 1e9), st.permutations(TOWNS))
def test_shares_depend_on_neither_units_nor_order(ours, theirs, order):
    found = mpec.compare(theirs * JOBS[order], ours * GOOD, naive=PEOPLE, shares=True)
    data, model, naive = (np.log(x / x.sum()) for x in (JOBS, GOOD, PEOPLE))
    assert reported(found) == pytest.approx(figures(data, model) + figures(data, naive))


def test_a_model_that_is_no_better_than_the_naive_forecast_is_a_caution():
    for model in (JOBS * RANDOM.lognormal(0, 1, 40).clip(0.4, 2.5), PEOPLE):
        finding = mpec.compare(JOBS, model, population=PEOPLE, shares=True).finding
        assert finding.is_caution
        assert "no better than a naive forecast" in finding.detail
    assert not mpec.compare(JOBS, JOBS, naive=JOBS).finding.is_caution


@pytest.mark.parametrize(
    ("town", "factor", "is_caution"),
    [("t1", 3.5, True), ("t1", 0.2, True), ("t1", 0, True), ("t1", 2, False), ("t39", 0.2, False)],
)
def test_only_a_place_that_matters_is_a_caution_when_it_is_far_off(town, factor, is_caution):
    model = JOBS.copy()
    model[town] *= factor
    finding = mpec.compare(JOBS, model, population=PEOPLE).finding
    assert finding.is_caution == is_caution
    assert f"{town} (model " in finding.detail
    assert "no better" not in finding.detail


def test_a_village_that_the_model_makes_a_city_matters():
    finding = mpec.compare(JOBS, JOBS.where(JOBS.index != "t39", 500.0)).finding
    assert finding.is_caution
    assert "3 or more for t39 (model 500, data " in finding.detail


def test_a_low_price_matters_in_a_large_place():
    rents = pd.Series(RANDOM.lognormal(0, 0.5, 40), TOWNS).mask(PEOPLE.index == "t0", 0.1)
    model = rents.mask(rents.index == "t0", 0.02)
    assert not mpec.compare(rents, model).finding.is_caution
    found = mpec.compare(rents, model, population=PEOPLE)
    assert found.finding.is_caution
    assert found.naive == "common"
    assert found.summary["naive_gap"] == pytest.approx(np.log(rents).std(ddof=0))


def test_flows_are_judged_by_place_and_not_by_their_small_cells():
    noisy = MOVES.mask(MOVES.quantile(0.02) > MOVES, 20 * MOVES)
    found = mpec.compare(MOVES, noisy.swaplevel(), population=PEOPLE)
    assert not found.finding.is_caution
    product = np.array([PEOPLE[a] * PEOPLE[b] for a, b in MOVES.index])
    naive = np.log(product * MOVES.sum() / product.sum())
    assert reported(found)[2:] == pytest.approx(figures(np.log(MOVES), naive))
    magnet = MOVES.mask(MOVES.index.get_level_values("destination") == "t2", 4 * MOVES)
    finding = mpec.compare(MOVES, magnet, population=PEOPLE).finding
    assert finding.is_caution
    assert "3 or more for the flows into t2 (model " in finding.detail


def test_stayers_give_the_model_no_easy_win():
    moves = pd.Series(np.outer(PEOPLE, PEOPLE).ravel() + np.diag(1e6 * PEOPLE).ravel(), PAIRS)
    moves[[(town, town) for town in TOWNS]] = 1e6 * PEOPLE.to_numpy()
    found = mpec.compare(moves, 1.1 * moves, population=PEOPLE)
    assert found.summary["naive_gap"] == pytest.approx(0, abs=1e-12)


def test_zeros_and_missing_rows_are_counted_and_left_out_of_both_forecasts():
    data, model, naive = JOBS.copy(), GOOD.copy(), PEOPLE.copy()
    data[["t30", "t31"]], data["t39"], model["t38"], naive["t37"] = np.nan, 0, 0, np.nan
    found = mpec.compare(data, model.drop("t30"), naive=naive)
    kept = JOBS.index.difference(["t30", "t31", "t37", "t38", "t39"])
    data, model, naive = (np.log(x[kept]) for x in (JOBS, GOOD, PEOPLE))
    assert reported(found) == pytest.approx(figures(data, model) + figures(data, naive))
    assert [found.summary[key] for key in ("compared", "missing", "zero")] == [35, 3, 2]
    assert found.finding.detail.endswith(
        "2 missing in the data, 1 zero in the data, 1 not positive in the model, 1 missing in the "
        "naive forecast."
    )


@pytest.mark.parametrize("shares", [False, True])
@pytest.mark.parametrize("towns", [["t39"], TOWNS])
def test_a_prediction_that_is_no_number_is_a_caution(towns, shares):
    model = GOOD.mask(GOOD.index.isin(towns), np.inf)
    finding = mpec.compare(JOBS, model, shares=shares).finding
    assert finding.is_caution
    assert f"no finite value for {towns[0]}" in finding.detail


def test_growth_rates_are_compared_in_levels_with_a_pyomo_variable():
    growth = {"a": -0.02, "b": 0.001, "c": 0.05}
    m = pyo.ConcreteModel()
    m.growth = pyo.Var(list("abcd"), initialize={"a": -0.02, "b": 0.004, "c": 0.05})
    found = mpec.compare(growth, m.growth, in_logs=False)
    assert found.summary["gap"] == pytest.approx(0.003 / 3**0.5)
    assert not found.finding.is_caution


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (JOBS - 50, {}, "is negative. List any code for no data"),
        (JOBS - 50, {"in_logs": False, "shares": True}, "shares to false"),
        (JOBS[:2], {}, "has 2 positive values. Give 3 or more"),
        (JOBS.rename({"t3": "T3"}), {}, r"\[T3\], which is not in the predictions"),
        (JOBS, {"population": PEOPLE[1:]}, r"\[t0\], which is not in the population"),
        (JOBS, {"population": PEOPLE.mask(PEOPLE > 999)}, "population of t0"),
        (JOBS, {"naive": PEOPLE.to_numpy()}, "be a Series or a dict"),
        (JOBS, {"naive": PEOPLE * np.nan}, "naive forecast .* has 0 positive values"),
        (JOBS, {"naive": PEOPLE.astype(object).mask(PEOPLE > 999, "many")}, "is not a number"),
    ],
)
def test_bad_input_is_named(data, keys, message):
    with pytest.raises(mpec.InputError, match=message):
        mpec.compare(data, GOOD, **keys)
