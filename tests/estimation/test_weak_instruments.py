"""Anderson-Rubin tests and sets, against the quadratic and a grid that are written out here."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

import mpec
from tests.estimation.instrumented import INSTRUMENTS, drawn, estimated


def roots(table):
    """With one instrument, S is at its critical value at the roots of a quadratic."""
    parts = table[["y", "x"]].mul(table["z1"], axis=0).to_numpy()
    form = np.outer(parts.sum(axis=0), parts.sum(axis=0)) - chi2.ppf(0.95, 1) * parts.T @ parts
    found = np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]])
    return np.sort(found[np.isreal(found)].real)


@pytest.mark.parametrize(
    ("strength", "seed", "shape"),
    [
        (1, 0, lambda low, high: [[low, high]]),
        (0.5, 5, lambda low, high: [[-np.inf, low], [high, np.inf]]),
        (0, 3, lambda: [[-np.inf, np.inf]]),
    ],
)
def test_a_set_is_an_interval_two_rays_or_the_whole_line(strength, seed, shape):
    table = drawn(60, strength, seed)
    found = estimated(table, ["z1"], ["x"]).anderson_rubin_set("by")
    due = np.array(shape(*roots(table)))
    assert found[["lower", "upper"]].to_numpy() == pytest.approx(due, rel=1e-3)
    assert ("no end as far as" in found["note"].iloc[0]) == np.isinf(due).any()


def test_the_other_parameters_are_put_where_the_statistic_is_least():
    table = drawn()
    sums = (table["group"].to_numpy() == np.arange(40)[:, None]).astype(float)

    def statistic(other):
        errors = table["y"] - 0.65 * table["x"] - other * table["w"]
        z = table[INSTRUMENTS] - table[INSTRUMENTS].mean()
        parts = sums @ z.mul(errors - errors.mean(), axis=0).to_numpy()
        return parts.sum(axis=0) @ np.linalg.solve(parts.T @ parts * 40 / 39, parts.sum(axis=0))

    result = estimated(table, absorb="constant", clusters=table["group"])
    test = result.anderson_rubin_test({"by.x": 0.65})
    assert test.statistic == pytest.approx(minimize_scalar(statistic, (-1.2, -1)).fun, rel=1e-5)
    assert test.degrees_of_freedom == 3


def test_invalid_instruments_give_an_empty_set():
    table = drawn(150)
    table["y"] += 3 * table["z2"] + 3 * table["z3"]
    found = estimated(table, ["z1", "z2", "z3"], ["x"]).anderson_rubin_set("by.x")
    assert found[["lower", "upper"]].isna().all(axis=None)
    assert "Every value tried is rejected" in found["note"].item()


def test_a_positive_parameters_set_and_interval_stay_positive():
    table, m = drawn(60, 0.5, 7), pyo.ConcreteModel()
    m.slope, data = pyo.Var(within=pyo.PositiveReals, initialize=1), table.to_dict()
    source = mpec.Instruments(lambda m, i: data["y"][i] - m.slope * data["x"][i], table["z1"])
    result = mpec.estimate(mpec.Model(m, parameters=[m.slope]), source)
    (low, high), found = roots(table), result.anderson_rubin_set("slope")
    assert low < 0
    assert found[["lower", "upper"]].iloc[0].tolist() == pytest.approx([0, high], rel=1e-3)
    value, error, lower, upper = result.interval().loc["slope"]
    assert value - 1.96 * error < 0
    assert np.log([lower, upper]) == pytest.approx(
        np.log(value) + np.array([-1.96, 1.96]) * error / value, rel=1e-3
    )


def test_without_instruments_there_is_no_such_set():
    m = pyo.ConcreteModel()
    m.rate = pyo.Var(bounds=(0, None), initialize=1)
    model = mpec.Model(m, parameters=[m.rate], moments={"rate": m.rate})
    result = mpec.estimate(model, {"rate": 0.1}, covariance={"rate": 1})
    assert result.interval().loc["rate", ["lower", "upper"]].tolist() == pytest.approx(
        [0, 2.06], 1e-3
    )
    with pytest.raises(mpec.InputError, match="include no Instruments"):
        result.anderson_rubin_set("rate")
