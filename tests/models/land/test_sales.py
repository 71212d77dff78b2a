"""The regressions of land prices against dummy variables, and against the truth."""

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.shipped import shipped_runs
from mpec.models.land.sales import EQUITY, KEYS, price_table, read_sales
from mpec.models.land.simulation import simulate_sales
from tests.models.land.dummies import two_way_ols

DATA = shipped_runs()["land"].parents[1] / "data"
PRINTED = pd.read_csv(DATA / "fei-regressions.csv", index_col=KEYS)["estimate"]


@pytest.fixture(scope="module")
def sales():
    return simulate_sales(pd.read_csv(DATA / "fei-buyers.csv", index_col="year"), PRINTED, 0)


@pytest.fixture
def inputs_of(tmp_path):
    def opened(table):
        table.to_csv(tmp_path / "sales.csv", index=False)
        (tmp_path / "run.toml").write_text('model = "land"\ntables.sales = "sales.csv"\n')
        return mpec.Inputs(mpec.load_run(tmp_path / "run.toml"))

    return opened


def test_the_coefficients_that_the_sales_were_drawn_from_are_recovered(sales):
    found = price_table(sales, EQUITY, notes := []).join(PRINTED.rename("truth"))
    assert len(found) == len(PRINTED) and not notes
    drawn = found.query("column >= 3")
    assert ((drawn["estimate"] - drawn["truth"]).abs() < 3.5 * drawn["std_error"]).all()
    assert drawn["std_error"].max() < 0.1


def test_estimates_and_errors_are_those_of_dummies_and_two_way_clusters(sales, inputs_of):
    few = sales[["city", "industry", "use", "method", "price", "area", "year"]][::10].copy()
    few[["city", "industry"]] %= 25
    few["owner"] = np.where(sales["state_share"][::10] > 0, "np.exp(1) | 国有", "private")
    few.loc[few.index[:3], "price"], few.loc[few.index[3], "city"] = 0, np.nan
    inputs = inputs_of(few)
    found = price_table(*read_sales(inputs), inputs.notes, pooled=True).loc["all", 3]
    assert "Left out 3 of the rows of sales: their price is not positive." in inputs.notes
    assert any("only 25 cities or industries" in note for note in inputs.notes)

    few = few[4:]
    terms = np.column_stack([few["owner"] != "private", np.log(few["area"])])
    effects = few[["city", "industry", "use", "method", "year"]]
    estimates, errors = two_way_ols(np.log(few["price"] / few["area"]), terms, effects)
    assert list(found.index) == ["owner.np.exp(1) | 国有", "log_area"]
    assert found["estimate"].to_numpy() == pytest.approx(estimates, rel=1e-5)
    # Packages differ in their corrections for a small sample.
    assert found["std_error"].to_numpy() == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state_share": 35}, "sales.csv, line 2, column 'state_share'.*from 0 to 1"),
        ({"method": "listing"}, "options.non_market.*listing"),
    ],
)
def test_bad_sales_are_refused(sales, inputs_of, change, message):
    with pytest.raises(mpec.InputError, match=message):
        read_sales(inputs_of(sales[:50].assign(**change)))
