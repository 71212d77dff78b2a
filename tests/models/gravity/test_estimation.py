"""The gravity model on simulated trade, against pyfixest."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.gravity.reference import ppml

COUNTRIES = ["NA", "=1+1", "中国", "007", *"ABCDEFGH"]
RUN = 'model = "gravity"\ntables.trade = "trade.csv"\noptions.covariates = ["treaty"]\n'


@pytest.fixture
def flows():
    random, count = np.random.default_rng(0), len(COUNTRIES)
    keys = itertools.product(range(count), range(count), [2000, 2010])
    exporter, importer, year = np.array(list(keys)).T
    sites, sizes = random.uniform(0, 3000, (count, 2)), random.lognormal(0, 1, count)
    distance = 100 + np.linalg.norm(sites[exporter] - sites[importer], axis=1)
    treaty = random.integers(2, size=len(year))
    mean = 5000 * sizes[exporter] * sizes[importer] * np.exp(0.5 * treaty) / distance
    names = np.array(COUNTRIES)
    table = {"exporter": names[exporter], "importer": names[importer], "year": year}
    trade = random.poisson(mean * random.gamma(4, 1 / 4, len(mean))) / 7
    return pd.DataFrame(table | {"trade": trade, "distance": distance, "treaty": treaty})


@pytest.fixture
def run(tmp_path):
    def saved(table):
        table.to_csv(tmp_path / "trade.csv", index=False)
        (tmp_path / "run.toml").write_text(RUN)
        return tmp_path / "run.toml"

    return saved


def test_zeros_are_kept_and_every_dropped_row_is_reported(command, flows, run, tmp_path):
    idle = (flows["importer"] == "C") & (flows["year"] == 2010)
    flows.loc[idle, "trade"] = 0
    flows.loc[[5, 40], "trade"], flows.loc[41, "distance"] = np.nan, np.nan
    flows = flows.drop(index=range(100, 130, 3)).reset_index(drop=True)  # Pairs with no row.
    said = command("estimate", run(flows), "--out", out := tmp_path / "out")

    idle = (flows["importer"] == "C") & (flows["year"] == 2010)
    kept = flows[~idle & (flows["exporter"] != flows["importer"])].dropna()
    assert "the importer C has only zeros in 2010" in said
    stretches = pd.read_csv(out / "dropped.csv")[["first_line", "last_line"]].to_numpy()
    lines = sorted(line for first, last in stretches for line in range(first, last + 1))
    assert lines == list(flows.index.difference(kept.index) + 2)
    fitted = pd.read_csv(out / "fitted/trade.csv")
    assert len(fitted) == len(kept)
    assert (fitted["data"] == 0).sum() == (kept["trade"] == 0).sum() > 10
    written = pd.read_csv(out / "parameters.csv", index_col="name").to_numpy()
    assert written == pytest.approx(ppml(kept, ["treaty"]), rel=1e-5)
    assert (np.abs(written[:, 0] - [-1, 0.5]) < 3 * written[:, 1]).all()
    command("audit", out)


def test_domestic_sales_add_a_border(flows, run):
    loaded = mpec.load_run(run(flows), overrides={"options.domestic": True})
    found = mpec.estimate_run(loaded).solution
    border = (flows["exporter"] != flows["importer"]).astype(float)
    expected = ppml(flows.assign(border=border), ["treaty", "border"])
    assert found.parameters.to_numpy() == pytest.approx(expected, rel=1e-5)


def test_the_units_of_trade_and_distance_do_not_matter(flows, run):
    first = mpec.estimate_run(mpec.load_run(run(flows))).solution.parameters
    scaled = flows.assign(trade=flows["trade"] * 1e9, distance=flows["distance"] * 1000)
    second = mpec.estimate_run(mpec.load_run(run(scaled))).solution.parameters
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


@pytest.mark.parametrize("fault", ["absorbed", "separated"])
def test_a_covariate_with_no_finite_estimate_is_named(flows, run, fault):
    marked = flows["exporter"] == "A" if fault == "absorbed" else flows["trade"] == 0
    with pytest.raises(mpec.SolveError, match="treaty"):
        mpec.estimate_run(mpec.load_run(run(flows.assign(treaty=marked.astype(int)))))


@pytest.mark.parametrize(("column", "value"), [("trade", -1), ("distance", 0), ("treaty", "yes")])
def test_an_impossible_cell_is_named(flows, run, column, value):
    flows[column] = flows[column].astype(object)
    flows.loc[7, column] = value
    with pytest.raises(mpec.InputError, match=f"trade.csv, line 9, column '{column}'"):
        mpec.estimate_run(mpec.load_run(run(flows)))
