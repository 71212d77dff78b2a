import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import mpec
from mpec.study.parts import firms

TABLE = """sector,year,sales,white,blue,growth
a,1994,10,1,2,-0.5
a,1993,10,1,2,0
,1994,10,1,2,0
a,1994,,1,2,0
a,1994,0,1,2,0
a,1994,-3,,2,0
a,1994,10,NA,2,0
a,1994,10,-1,2,0
a,1994,10,0,0,0
a,1994,10,1,2,
007,1994,20,0,5,0
"""
COLUMNS = {"text": ["sector"], "positive": ["sales", "pay"], "finite": ["growth"]}


@pytest.fixture
def inputs_of(tmp_path):
    def opened(text):
        (tmp_path / "firms.csv").write_text(text)
        (tmp_path / "run.toml").write_text('model = "land"\ntables.firms = "firms.csv"\n')
        return mpec.Inputs(mpec.load_run(tmp_path / "run.toml"))

    return opened


def test_every_unusable_row_is_counted_once_under_its_reason(inputs_of):
    inputs, sums = inputs_of(TABLE), {"pay": ["white", "blue"]}
    rows = firms.read_firms(inputs, "firms", **COLUMNS, sums=sums, only={"year": 1994})
    assert rows.to_dict("index") == {
        2: {"sector": "a", "sales": 10, "pay": 3, "growth": -0.5},
        12: {"sector": "007", "sales": 20, "pay": 5, "growth": 0},
    }
    assert inputs.dropped[["first_line", "last_line", "reason"]].to_numpy().tolist() == [
        [3, 3, "their year is not 1994"],
        [4, 4, "they have no sector"],
        [5, 5, "they have no sales"],
        [6, 7, "their sales is not positive"],
        [8, 8, "they have no white"],
        [9, 9, "their white is negative"],
        [10, 10, "their pay is not positive"],
        [11, 11, "they have no growth"],
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE.replace("20,", "inf,"), {}, "line 12, column 'sales'"),
        (TABLE, {"only": {"year": [1980, 1981]}}, "no rows left.*not 1980 or 1981"),
        (TABLE, {"sums": {"wages": ["white"]}}, "The sum 'wages'"),
        (TABLE, {"sums": {"sales": "white"}}, "Give a list of columns"),
    ],
)
def test_bad_input_is_named(inputs_of, text, options, message):
    with pytest.raises(mpec.InputError, match=message):
        firms.read_firms(inputs_of(text), "firms", positive=["sales"], **options)


@given(st.lists(st.integers(1, 120), min_size=1, max_size=4), st.integers(0, 49))
def test_each_group_loses_its_own_extremes(sizes, percent):
    groups = pd.Series(np.repeat(np.arange(len(sizes)), sizes))
    values = 100 * groups + np.random.default_rng(0).normal(size=len(groups))
    tails = firms.in_tails(values, groups, percent / 100)
    for _, own in values.groupby(groups):
        cut = len(own) * percent // 100
        assert sorted(own[~tails]) == sorted(own)[cut : len(own) - cut]


def test_trimming_keeps_ties_and_does_not_depend_on_the_order_of_columns(inputs_of):
    rows = pd.DataFrame({"place": ["a"] * 10 + ["b"] * 2, "x": range(12), "flat": 1.0})
    rows["y"] = [9, 8, 3, 4, 5, 0, 2, 6, 7, 1, 0, 1]
    for columns in (["x", "y", "flat"], ["flat", "y", "x"]):
        inputs = inputs_of(TABLE)
        kept = firms.trim_tails(inputs, "firms", rows, columns, "place", 0.1)
        assert list(rows.index.difference(kept.index)) == [0, 5, 9]
    assert set(firms.drop_small_groups(inputs, "firms", kept, "place", 7)["place"]) == {"a"}
    assert "Left out 2 of the rows of firms: their place has fewer than 7" in inputs.notes[-1]


def test_the_wedges_are_those_that_a_firm_maximised_its_profit_under():
    shares, taxes, kept, elasticity = np.array([0.4, 0.5, 0.1]), np.array([1, 1.7, 0.6]), 0.8, 3.0

    def revenue(spending):
        return 5 * np.prod(spending**shares) ** (1 - 1 / elasticity)

    def loss(logs):
        return taxes @ np.exp(logs) - kept * revenue(np.exp(logs))

    spending = np.exp(minimize(loss, np.zeros(3), tol=1e-12).x)
    base = {"base": spending[0], "base_share": shares[0]}
    assert firms.factor_wedge(spending, shares, **base) == pytest.approx(taxes, rel=1e-5)
    assert firms.output_wedge(revenue(spending), elasticity, **base) == pytest.approx(kept, 1e-5)
