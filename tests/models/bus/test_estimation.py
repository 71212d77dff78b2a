"""The bus model on a simulated fleet, against a nested fixed point."""

import inspect
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mpec
from tests.models.bus.reference import log_chances, outer_product_errors, replacement_chances

STATES, DISCOUNT, TRUTH = 25, 0.99, (6.0, 30.0, 0.3, 0.6)
RUN = f"""\
model = "bus"
tables.buses = "buses.csv"
options = {{ states = {STATES}, discount = {DISCOUNT} }}
estimation.other_errors = ["outer_product"]
"""


@pytest.fixture(scope="module")
def months():
    random, chances = np.random.default_rng(0), replacement_chances(TRUTH, STATES, DISCOUNT)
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
        lambda parameters: -log_chances(parameters, months, STATES, DISCOUNT).sum(),
        TRUTH,
        method="Nelder-Mead",
        bounds=bounds,
        options={"xatol": 1e-6, "fatol": 1e-8},
    )
    values, errors = (found.parameters[column].to_numpy() for column in ("estimate", "std_error"))
    assert values == pytest.approx(nested.x, rel=1e-4)
    assert found.log_likelihood == pytest.approx(-nested.fun, abs=1e-5)
    assert (np.abs(values - TRUTH) < 3 * errors).all()

    # mpec adds the two tables' outer products. Their cross terms vanish only in expectation.
    by_months = outer_product_errors(values, months, STATES, DISCOUNT)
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


def test_a_copy_of_the_models_file_is_a_users_model(months, tmp_path):
    shipped = mpec.estimate_run(run_on(months, tmp_path)).solution
    (tmp_path / "copy.py").write_text(inspect.getsource(import_module("mpec.models.bus")), "utf-8")
    run = mpec.load_run(tmp_path / "run.toml", overrides={"model": "copy.py"})
    assert mpec.estimate_run(run).solution.parameter_values == shipped.parameter_values


@pytest.mark.parametrize("name", ["bus", "gravity"])
def test_a_copy_from_the_first_release_finds_its_figures(name):
    model = f"mpec.models.{name}"
    assert import_module(f"{model}.figures").figures is import_module(model).figures
