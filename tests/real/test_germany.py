"""Germany's 401 counties, from the published files."""

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.commuting import reference
from tests.models.commuting.countries import pairs


def test_the_estimate_is_pyfixests_and_cheaper_commutes_give_the_reference_values(data):
    folder = next(data.glob("upstream/Ahlfeldt/MRRH2018-toolkit/*/data/input"))
    flows, distance, time = (
        pd.read_csv(folder / f"{name}.csv", index_col=0).rename(columns=int)
        for name in ("commuting_wide", "distance_matrix", "roundtrip_time_base")
    )
    wage = pd.read_csv(folder / "labor_tidy.csv", index_col=1)["median_income_workplace"]

    estimate = mpec.estimate_run(mpec.load_run("germany", data=data)).solution
    timed = pairs(commuters=flows.T, time=time.T).query("time < 1e6")
    assert estimate.parameters.iloc[0].tolist() == pytest.approx(reference.ppml(timed), rel=1e-6)

    m = estimate.local.system.model.pyomo
    cheaper = mpec.Change(scale={"commuting_cost": {(n, i): 0.9 for n, i in m.pairs if n != i}})
    found = mpec.Baseline(estimate, {"employment": m.employment, "welfare": m.welfare}).run(cheaper)
    employment = found.places["employment_pct"]
    assert found.totals["pct"]["welfare"] == pytest.approx(4.204557, abs=1e-6)
    expected = [-13.51573, -0.79369, 12.24098]
    assert list(employment[["11000", "09162", "06412"]]) == pytest.approx(expected, abs=1e-5)
    _, by_county = reference.changes(flows.T, wage, distance, 0.9, 1001)
    np.testing.assert_allclose(employment, by_county["employment"], atol=1e-8)
