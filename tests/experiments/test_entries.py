"""A change that is given as a Series or a DataFrame."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.experiments.change import Members
from tests.experiments.towns_over_time import TOWNS, stocks

WIDE = pd.DataFrame(np.arange(2.0, 8).reshape(2, 3), [9, 10], TOWNS)
NAMED = WIDE.rename_axis(index="year", columns="town")
TIDY = NAMED.stack().rename("value").reset_index()
DUE = {f"inflow.{year},{town}": value for year, town, value in TIDY.itertuples(index=False)}


@pytest.fixture(scope="module")
def members():
    return Members(stocks())


def factors(members, scale):
    return {k: move.factor for k, move in members.plan([mpec.Change(scale=scale)]).moves.items()}


@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        WIDE.stack(),
        WIDE.rename(float).stack(),
        WIDE.rename(str),
        NAMED.T,
        WIDE.rename_axis("Year").T,
        NAMED.reset_index(),
        NAMED.stack().swaplevel(),
        NAMED.stack().to_frame(),
        TIDY,
        TIDY[["value", "town", "year"]].sample(frac=1, random_state=0),
        TIDY.set_axis(["when", "where", "factor"], axis=1),
        TIDY.set_index("town"),
        TIDY.rename(columns={"value": "Ash"}),
        pd.Series(DUE).rename(lambda name: name.removeprefix("inflow.")),
    ],
)
def test_every_form_of_a_table_means_the_same(members, table):
    assert factors(members, {"inflow": table}) == DUE


def test_a_table_may_name_its_family_itself(members):
    assert factors(members, TIDY.rename(columns={"value": "inflow"})) == DUE
    assert factors(members, WIDE.stack().rename("inflow")) == DUE
    assert factors(members, pd.Series(DUE, name="inflow")) == DUE


def test_a_table_by_one_named_set_holds_for_all_of_the_other(members):
    found = factors(members, {"inflow": pd.Series({"Ash": 3}).rename_axis("town")})
    assert found == {f"inflow.{year},Ash": 3 for year in range(8, 12)}


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        (WIDE.T, "seems to be transposed, as those labels are of town"),
        (WIDE.stack().swaplevel(), "seems to be transposed"),
        (WIDE.mask(WIDE == 6), r"no value at \[10,Ash\]"),
        (WIDE.astype("Float64").mask(WIDE == 6), r"no value at \[10,Ash\]"),
        (WIDE.rename(columns={"Ash": "Ashe"}), "'Ashe', which is not in town. Did you mean 'Ash'"),
        (WIDE.rename({9: 19}), "'19', which is not in year"),
        (WIDE.rename({9: 10}), r"has \[10,Washington, DC\] twice"),
        (WIDE.rename(columns={"0101": "Ash"}), "the column 'Ash' twice"),
        (pd.concat([TIDY, TIDY.tail(1).astype({"year": str})]), r"has \[10,0101\] twice"),
        (TIDY.assign(other=1), "has the columns year, town, value"),
        (TIDY.drop(columns="value"), "has the columns year"),
        (
            pd.DataFrame({"year": [9], "ash": [2]}),
            "'ash', which is not in town. Did you mean 'Ash'",
        ),
        (TIDY.head(0), "is empty"),
        (TIDY.assign(value="x"), "is 'x'. Give a finite number"),
        (WIDE.loc[9], "has 1 level of labels, but 'inflow' is by year"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(members, table, complaint):
    with pytest.raises(mpec.InputError, match=complaint):
        factors(members, {"inflow": table})


def test_a_matrix_has_the_first_index_in_its_rows_and_a_pair_must_exist():
    m = pyo.ConcreteModel()
    m.J = pyo.Set(initialize=["a", "b"])
    m.cost = pyo.Param(m.J, m.J, initialize=1, mutable=True)
    m.toll = pyo.Param([("a", "b"), ("b", "a")], initialize=1, mutable=True)
    members, matrix = Members(mpec.Model(m)), pd.DataFrame([[1, 2], [3, 4]], [*"ab"], [*"ab"])
    for table in (
        matrix,
        matrix.rename_axis(index="J", columns="J"),
        matrix.rename_axis(columns="J"),
    ):
        assert factors(members, {"cost": table})["cost.a,b"] == 2
    with pytest.raises(mpec.InputError, match=r"has \[a,a\], which is no member"):
        factors(members, {"toll": matrix})
    with pytest.raises(mpec.InputError, match="Did you mean 'cost'"):
        factors(members, {"costs": matrix})


def test_set_scale_and_add_move_the_equilibrium_as_the_tables_say():
    mpec.solve(model := stocks())
    change = mpec.Change(set={"inflow": WIDE}, scale={"inflow": TIDY}, add={"inflow": NAMED.T})
    stock = mpec.Baseline(model).run(change).tidy("stock").set_index(["year", "town"])["stock"]
    assert np.allclose(stock[9], 1 + 2 * (WIDE.loc[9] ** 2 + WIDE.loc[9]))


def test_the_start_of_a_label_is_not_a_family():
    m = pyo.ConcreteModel()
    m.A = pyo.Param(["1.10", "1.2", "2", "2.5"], initialize=1, mutable=True)
    members = Members(model := mpec.Model(m, parameters=[m.A]))
    assert factors(members, {"A.2": 3}) == {"A.2": 3} and len(factors(members, {"A": 3})) == 4
    with pytest.raises(mpec.InputError, match=r"no parameter or variable 'A\.1'"):
        factors(members, {"A.1": 3})
    with pytest.raises(mpec.InputError, match=r"no parameter 'A\.1'"):
        model.set_parameters({"A.1": 3})
