"""The simulated country, from maps to an audited estimate."""

import json

import numpy as np
import pandas as pd
import pytest

import mpec


@pytest.fixture(scope="module")
def demo(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    # In a cache of its own, as another test may have measured the same maps.
    return folder, command("estimate", "--out", folder, "--cache", tmp_path_factory.mktemp("cache"))


def test_the_default_run_recovers_the_truth_and_prints_it(demo):
    folder, said = demo
    settings = mpec.load_run().settings
    estimates = pd.read_csv(folder / "parameters.csv", index_col="name")["estimate"]
    distances = [
        settings.estimation.start[name] / true - 1 for name, true in settings.parameters.items()
    ]
    assert np.abs(distances) == pytest.approx([0.5] * 12)
    assert estimates.to_dict() == pytest.approx(settings.parameters, rel=1e-5)
    assert len(pd.read_csv(folder / "moments.csv")) == 20
    assert all(words in said for words in ("truth", "Measuring by road", "Step 1", "audit passed"))
    assert json.loads((folder / "result.json").read_text())["seed"] == 1


@pytest.mark.parametrize(("seed", "weights"), list(enumerate(["relative"] * 4 + ["identity"] * 2)))
def test_the_truth_is_recovered_from_other_starts_half_away(demo, seed, weights):
    truth = mpec.load_run().settings.parameters
    factors = np.random.default_rng(seed).choice([0.5, 1.5], len(truth))
    start = {
        name: float(true * factor)
        for (name, true), factor in zip(truth.items(), factors, strict=True)
    }
    overrides = {"estimation.start": start, "estimation.weights": weights}
    run = mpec.load_run(demo[0] / "inputs/run.toml", overrides=overrides)
    result = mpec.estimate_run(run).solution
    assert result.parameters["estimate"].to_dict() == pytest.approx(truth, rel=1e-4)


def test_the_seed_decides_the_country():
    def costs(seed):
        overrides = {"simulation.seed": seed, "simulation.cities": 12, "geography.cell_km": 30}
        return mpec.compute_costs(mpec.load_run(overrides=overrides)).costs

    assert costs(5).equals(costs(5))
    assert not costs(5).equals(costs(6))
