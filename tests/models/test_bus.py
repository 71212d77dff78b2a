"""The bus model on a simulated fleet, against a nested fixed point written here."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, root
from scipy.special import expit

import mpec

STATES, DISCOUNT, TRUTH = 25, 0.99, (6.0, 30.0, 0.3, 0.6)
RUN = f"""\
model = "bus"
tables.buses = "buses.csv"
options = {{ states = {STATES}, discount = {DISCOUNT} }}
estimation.other_errors = ["outer_product"]
"""


def replacement_chances(replacement_cost, maintenance_cost, *jumps):
    """From Rust's own form of the Bellman equation, in levels."""
    states, jumps = np.arange(STATES), [*jumps, 1 - sum(jumps)]

    def values(expected):
        keeping = DISCOUNT * expected - 0.001 * maintenance_cost * states
        return keeping, DISCOUNT * expected[0] - replacement_cost

    def gap(expected):
        best = np.logaddexp(*values(expected))
        onward = (p * best[np.minimum(states + j, STATES - 1)] for j, p in enumerate(jumps))
        return sum(onward) - expected

    keeping, replacing = values(root(gap, np.zeros(STATES), tol=1e-13).x)
    return expit(replacing - keeping)


def log_chances(parameters, months):
    chance = replacement_chances(*parameters)[months["state"]]
    jump = np.array([*parameters[2:], 1 - sum(parameters[2:])])[months["increment"]]
    return np.log(np.where(months["replace"], chance, 1 - chance) * jump)


@pytest.fixture(scope="module")
def months():
    random, chances = np.random.default_rng(0), replacement_chances(*TRUTH)
    state, found = np.zeros(60, int), []
    for _ in range(100):
        increment = random.choice(3, len(state), p=[0.3, 0.6, 0.1])
        state = np.minimum(state + increment, STATES - 1)
        replace = (random.random(len(state)) < chances[state]).astype(int)
        found.append(pd.DataFrame({"state": state, "increment": increment, "replace": replace}))
        state = state * (1 - replace)
    return pd.concat(found, ignore_index=True)


def run_on(table, folder, **saving):
    table.to_csv(folder / "buses.csv", index=False, **saving)
    (folder / "run.toml").write_text(RUN)
    return mpec.load_run(folder / "run.toml")


def test_the_estimate_is_the_nested_fixed_points_and_near_the_truth(months, tmp_path):
    found = mpec.estimate_run(run_on(months, tmp_path)).solution
    bounds = [(1, 20), (1, 100), (0.2, 0.33), (0.5, 0.66)]
    nested = minimize(
        lambda parameters: -log_chances(parameters, months).sum(),
        TRUTH,
        method="Nelder-Mead",
        bounds=bounds,
        options={"xatol": 1e-6, "fatol": 1e-8},
    )
    values, errors = (found.parameters[column].to_numpy() for column in ("estimate", "std_error"))
    assert values == pytest.approx(nested.x, rel=1e-4)
    assert found.log_likelihood == pytest.approx(-nested.fun, abs=1e-5)
    assert (np.abs(values - TRUTH) < 3 * errors).all()

    steps = 1e-5 * np.diag(values)
    scores = np.array(
        [
            (log_chances(values + h, months) - log_chances(values - h, months)) / (2 * h.sum())
            for h in steps
        ]
    )
    # mpec adds the two tables' outer products. Their cross terms vanish only in expectation.
    by_months = np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))
    assert found.standard_errors("outer_product").to_numpy() == pytest.approx(by_months, rel=0.01)


@pytest.mark.parametrize("mark", ["", "NA", "."])
def test_a_month_with_a_missing_cell_is_left_out_and_reported(months, tmp_path, mark):
    gapped = months.assign(increment=months["increment"].mask(months.index < 60))
    result = mpec.estimate_run(run_on(gapped, tmp_path, na_rep=mark))
    assert "Left out 60 of the rows of buses: they have no increment." in result.notes
    assert result.solution.tables["choices"]["data"].sum() == len(months) - 60


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("state", STATES, "line 2, column 'state': it is 25, but must be a whole number from 0"),
        ("replace", 2, "line 2, column 'replace'"),
        ("increment", -1, "line 2, column 'increment'"),
        ("replace", 0, "never replaced"),
    ],
)
def test_impossible_data_are_refused(months, tmp_path, column, value, message):
    with pytest.raises(mpec.InputError, match=message):
        mpec.estimate_run(run_on(months.assign(**{column: value}), tmp_path))
