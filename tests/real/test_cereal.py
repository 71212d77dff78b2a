"""Nevo's cereals, against the figures of pyblp 1.3.0 and the solver in tests/models/demand."""

import json

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.demand.reference import markets


def test_the_estimate_is_pyblps_and_the_elasticities_the_references(data, tmp_path):
    run = mpec.load_run("cereal", data=data)
    mpec.estimate_run(run, tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    assert record["objective"] == pytest.approx(4.561514, abs=5e-7)
    table = pd.read_csv(tmp_path / "parameters.csv", index_col="name")
    price = table.loc["price", ["estimate", "std_error", "std_error_expected"]]
    assert price.tolist() == pytest.approx([-62.7299, 14.8032, 14.8032], abs=5e-5)

    products, consumers = (
        pd.read_csv(run.locate(each.file)).rename(columns={v: k for k, v in each.columns.items()})
        for each in run.settings.tables.values()
    )
    random, values = run.settings.options["random"], table["estimate"]
    due = [x.elasticities().ravel() for x in markets(products[:120], consumers, random, values)]
    found = pd.read_csv(tmp_path / "price_elasticities.csv")["elasticity"].to_numpy()
    assert found[: 5 * 24**2] == pytest.approx(np.concatenate(due))
