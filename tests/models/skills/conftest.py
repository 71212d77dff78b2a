import numpy as np
import pandas as pd
import pytest
import tomli_w

import mpec
from mpec.models.skills import build
from tests.models.skills.reference import INDUSTRIES


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Write tables by name, with a run file that has these options, and load it."""

    def save(options=None, **tables):
        folder = tmp_path_factory.mktemp("skills")
        for name, table in tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        files = {name: f"{name}.csv" for name in tables}
        entries = {"model": "skills", "tables": files, "options": options or {}}
        (folder / "run.toml").write_text(tomli_w.dumps(entries))
        return mpec.load_run(folder / "run.toml")

    return save


@pytest.fixture(scope="session")
def built(saved):
    """The Study of such a run, and its inputs."""

    def of(options=None, **tables):
        inputs = mpec.Inputs(saved(options, **tables))
        return build(inputs), inputs

    return of


@pytest.fixture(scope="session")
def industries():
    """The reference's industries, as a table whose human capital is given by coefficients."""
    rows = []
    for (name, x), spending in zip(INDUSTRIES.items(), (0.3, 0.7), strict=True):
        low, middle, _ = x.k * x.theta / (x.theta + x.k - x.k * x.theta) * np.log(x.m)
        rows.append([name, x.theta, x.k, x.labour, spending, low, middle])
    names = ["id", "technology", "match_tail", "labour_elasticity", "spending"]
    return pd.DataFrame(rows, columns=[*names, "type_coefficient_low", "type_coefficient_middle"])
