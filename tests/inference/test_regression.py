"""`regress` against matrix algebra."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mpec


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    z, x, u, v = random.normal(size=(4, 200))
    d = z + 0.5 * u + v
    columns = {"y": 1 + 2 * d - x + u, "d": d, "x": x, "z": z, "g": np.arange(200) % 10}
    return pd.DataFrame(columns, index=np.arange(200) + 7)


def sandwich(regressors, residuals):
    bread = np.linalg.inv(regressors.T @ regressors)
    scores = regressors * residuals[:, None]
    count, terms = regressors.shape
    return bread @ scores.T @ scores @ bread * count / (count - terms)


def test_two_stages_match_their_formula(rows):
    found = mpec.regress("y ~ x | d ~ z", rows)
    ones = np.ones(len(rows))
    exogenous, terms = (np.column_stack([ones, rows["x"], rows[name]]) for name in "zd")
    first = np.linalg.lstsq(exogenous, terms)[0]
    slopes = np.linalg.lstsq(exogenous @ first, rows["y"])[0]
    errors = np.sqrt(np.diag(sandwich(exogenous @ first, rows["y"].to_numpy() - terms @ slopes)))
    table = found.table.loc[["Intercept", "x", "d"]]
    assert table["estimate"].to_numpy() == pytest.approx(slopes)
    assert table["std_error"].to_numpy() == pytest.approx(errors)
    spread = sandwich(exogenous, rows["d"].to_numpy() - exogenous @ first[:, 2])[2, 2]
    assert found.first_stage_f == pytest.approx(first[2, 2] ** 2 / spread)


def test_rows_and_terms_left_out_are_counted(rows):
    rows.loc[7, "x"], rows.loc[8, "y"], rows.loc[9, "g"] = np.nan, np.inf, 99
    found = mpec.regress("y ~ x + twice | g", rows.assign(twice=2 * rows["x"]), cluster="g")
    assert list(found.dropped.values()) == [2, 1]
    assert "twice" in found.notes[-1]
    kept = rows.loc[10:]
    within = kept - kept.groupby("g").transform("mean")
    slope = within["x"] @ within["y"] / (within["x"] @ within["x"])
    assert found["x"] == pytest.approx(slope)
    assert found.residuals.to_dict() == pytest.approx((within["y"] - slope * within["x"]).to_dict())


def test_poisson_keeps_zeros(rows):
    rows = rows.assign(y=np.arange(200) % 4, x=np.arange(200) % 2)
    found = mpec.regress("y ~ x", rows, poisson=True)
    assert (found["x"], found.observations) == (pytest.approx(np.log(2)), 200)


def test_a_table_with_no_complete_row_is_refused(rows):
    with pytest.raises(mpec.InputError, match="No row has every value"):
        mpec.regress("y ~ x", rows.assign(x=np.nan))


def test_a_regression_leaves_logging_as_it_was():
    # pyfixest sets logging up as it loads, which it does once in a process.
    script = (
        "import logging, mpec, pandas\n"
        "mpec.regress('y ~ x', pandas.DataFrame({'x': [1.0, 2, 3], 'y': [1.0, 3, 2]}))\n"
        "print(logging.root.handlers, logging.root.level)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[] 30"
