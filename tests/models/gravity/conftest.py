"""Simulated trade among a dozen countries, and a run file for it."""

import itertools

import numpy as np
import pandas as pd
import pytest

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
