"""The PPML estimates of Yotov, Piermartini, Monteiro and Larch (2016), chapter 1."""

import pandas as pd
import pytest

import mpec
from tests.models.gravity.reference import ppml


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
