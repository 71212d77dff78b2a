"""The estimates and the counterfactuals of Yotov, Piermartini, Monteiro and Larch (2016)."""

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.gravity import reference
from tests.models.gravity.reference import ppml

OUTCOMES = ["real_gdp_pct", "exports_pct", "price_pct", "inward_resistance_pct"]
GUIDES = ["change_rGDP_FULL", "change_Xi_FULL", "change_price_FULL", "change_IMR_FULL"]


def test_the_six_years_give_the_published_estimates_and_those_of_pyfixest(data):
    run = mpec.load_run("gravity", data=data)
    found = mpec.estimate_run(run).solution
    table = found.parameters
    assert list(table["estimate"]) == pytest.approx([-0.8409, 0.4374, 0.2475, -0.2225], abs=5e-5)
    assert list(table["std_error"]) == pytest.approx([0.0317, 0.0832, 0.0765, 0.1162], abs=5e-5)

    flows = pd.read_csv(data / "gravity_agtpa/trade.csv.gz").rename(columns={"dist": "distance"})
    flows = flows[flows["year"].isin(range(1986, 2007, 4))].query("exporter != importer")
    fitted = found.tables["trade"]
    assert len(fitted) == len(flows) == 28_152
    assert (fitted["data"] == 0).sum() == (flows["trade"] == 0).sum() > 0
    assert table.to_numpy() == pytest.approx(ppml(flows, ["cntg", "lang", "clny"]), rel=1e-6)


def test_ipopt_reaches_them_by_its_own_iterations(data):
    run = mpec.load_run("gravity", data=data, overrides={"estimation.method": "ipopt"})
    found = mpec.estimate_run(run).solution
    estimates = list(found.parameters["estimate"])
    assert estimates == pytest.approx([-0.8409, 0.4374, 0.2475, -0.2225], abs=5e-5)
    assert found.steps == 0 < found.optimality.iterations


def beside_the_guide(data, tmp_path, run, experiment, table, year):
    """The estimate, the year's fitted flows, both equilibria and the guide's table."""
    found = mpec.estimate_run(mpec.load_run(run, data=data), tmp_path).solution
    fitted = found.tables["trade"].reset_index()
    flows = reference.matrices(fitted[fitted["year"] == year], "model")[0]
    guide = pd.read_csv(data / "gravity_agtpa" / table, index_col="country").sort_index()
    tables = mpec.run_experiment(tmp_path, experiment).tables
    full, conditional = (tables[f"places{x}.csv"].sort_index() for x in ("", "-conditional"))
    return found, flows, full[OUTCOMES].to_numpy(), conditional["exports_pct"].to_numpy(), guide


def test_a_world_without_borders_differs_from_the_guides_only_by_its_iteration(data, tmp_path):
    found, flows, full, conditional, guide = beside_the_guide(
        data, tmp_path, "gravity-borders", "world-without-borders", "ge_no_borders.csv", "2006"
    )
    estimates = list(found.parameters["estimate"])
    assert estimates == pytest.approx([-0.7913, 0.6736, -2.4745], abs=1e-4)
    assert conditional == pytest.approx(guide["change_Xi_CDL"].to_numpy(), abs=1e-4)

    change = np.exp(-found["border"] * (1 - np.eye(len(flows))))
    given = change, 7, guide.index.get_loc("DEU")
    assert full == pytest.approx(reference.full_endowment(flows, *given), abs=1e-7)
    loose = 100 * (reference.guides_iteration(flows, *given) - 1)
    assert loose == pytest.approx(guide[GUIDES].to_numpy(), abs=1e-4)
    assert np.abs(full - loose).max(axis=0)[[0, 2, 3]] == pytest.approx(
        [0.60, 0.46, 0.83], abs=0.01
    )

    # Without deficits, the guide's steps lead to the same equilibrium if they are not cut short.
    balanced = flows + flows.T
    settled = 100 * (reference.guides_iteration(balanced, *given, tolerance=1e-11) - 1)
    assert settled == pytest.approx(reference.full_endowment(balanced, *given), abs=1e-5)


def test_pair_effects_give_the_published_estimate_and_the_guides_nafta(data, tmp_path):
    found, flows, full, conditional, guide = beside_the_guide(
        data, tmp_path, "gravity-agreements", "no-nafta", "ge_nafta.csv", "1994"
    )
    assert list(found.parameters.loc["rta"]) == pytest.approx([0.5572, 0.1022], abs=5e-5)
    # The guide gives the gain from the agreement. It also makes up costs for seven idle pairs.
    gains = 100 * (1 / (1 + conditional / 100) - 1)
    assert gains == pytest.approx(guide["change_Xi_CDL"].to_numpy(), abs=1e-3)

    members = guide.index.isin(["CAN", "MEX", "USA"])
    change = np.exp(-found["rta"] * np.outer(members, members) * (1 - np.eye(len(flows))))
    given = change, 7, guide.index.get_loc("DEU")
    assert full == pytest.approx(reference.full_endowment(flows, *given), abs=1e-7)
    ratios = reference.guides_iteration(flows, *given)
    loose = 100 * np.where([True, True, False, True], 1 / ratios - 1, 1 - ratios)
    assert loose == pytest.approx(guide[GUIDES].to_numpy(), abs=1e-3)
