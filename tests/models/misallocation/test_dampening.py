"""Migration's dampening of the gains, and the sampling error of the frictions in it."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import mpec
from mpec.models.misallocation import simulation
from mpec.models.misallocation.data import Paper
from mpec.models.misallocation.economy import Frictions, by_place
from tests.models.misallocation import reference
from tests.models.misallocation.economies import TYPICAL, accounts, even, tables_of, uneven, written

SIX = list(Frictions._fields[:6])


def test_dampening_comes_from_the_grid_and_grows_as_its_floor_falls(tmp_path, monkeypatch):
    """On the lines of Table 1. Their scatter would hide it among few places, so there is none."""
    monkeypatch.setattr(simulation, "_scatter", lambda _, count: np.zeros(count))
    alike = even(5, TYPICAL)
    places = alike.places.assign(output=np.exp(np.linspace(1, -1, 5)))
    paper = Paper(mpec.Inputs(mpec.load_run("misallocation")))
    economy = replace(
        alike, places=places, frictions=simulation.true_frictions(places, paper, 8, 0)
    )
    mpec.estimate_run(written(tmp_path, **tables_of(economy)), out := tmp_path / "out")
    found = mpec.run_experiment(out, "dampening", overrides={"options.floors": [1.2, 1.02]})
    growth = found.tables["dampening.csv"]["growth"].xs("welfare, dispersion", level="outcome")
    assert growth["matched"].abs().max() < 1.5 < growth["paper", 1.2] < growth["paper", 1.02]
    with pytest.raises(mpec.InputError, match=r"options\.floors is \[1\.0\]"):
        mpec.run_experiment(out, "dampening", overrides={"options.floors": 1})


@pytest.fixture(scope="module")
def economy():
    economy = uneven(2, discretisation="paper")
    return replace(economy, places=economy.places.assign(labour_share=0.37))


@pytest.fixture(scope="module")
def folder(economy, tmp_path_factory):
    unlike = {"P0": TYPICAL._replace(labour_correlation=0.1), "P1": TYPICAL._replace(tail=9.5)}
    firms = [accounts(j, 2000, 1.0, 0.37, n, x) for n, (j, x) in enumerate(unlike.items())]
    tables = tables_of(economy) | {"firms": pd.concat(firms)}
    del tables["frictions"]
    here = tmp_path_factory.mktemp("surveyed")
    run = written(here, {"draws": 200, "discretisation": "paper"}, **tables)
    assert mpec.estimate_run(run, here / "out", pool=mpec.Pool(1)).audit.passed
    return here / "out"


def test_the_intervals_are_those_of_calibrating_again_with_the_separate_solver(economy, folder):
    result = mpec.load_result(folder)
    given, free = result.model.parameter_values(), ["productivity.P1", "amenity.P1"]
    columns = ["wage", "price_index", "spending", "entrants", "population"]
    start = pd.DataFrame({x: result.solution[x] for x in columns})
    frictions = pd.read_csv(folder / "frictions.csv", index_col="id")

    def targets_and_effects(values):
        """At the free parameters and then the frictions."""
        now = frictions.assign(**dict(zip(SIX, values[2:].reshape(2, 6).T, strict=True)))
        less = now.assign(**{name: now[name] - 0.01 for name in SIX[1:3]})
        parameters, gains = given | dict(zip(free, values, strict=False)), []
        for cost in (1e9, 6.0):
            after, before = (
                reference.equilibrium(
                    replace(economy, frictions=by_place(x)),
                    parameters | {"migration_cost": cost},
                    start,
                )
                for x in (less, now)
            )
            index = [x["welfare"] @ x["population"] for x in (after, before)]
            born = economy.places["initial_population"]
            utility = [x["expected_utility"] @ born for x in (after, before)]
            gains.append(100 * np.array([np.divide(*index), np.divide(*utility)]) - 100)
        targets = before["output"]["P1"] / before["output"]["P0"], before["population"]["P1"]
        return np.concatenate([targets, gains[1], gains[0], 100 * (gains[0] / gains[1] - 1)])

    at = np.append([given[name] for name in free], frictions[SIX])
    slopes = approx_fprime(at, targets_and_effects, 1e-5)
    total = slopes[2:, 2:] - slopes[2:, :2] @ np.linalg.solve(slopes[:2, :2], slopes[:2, 2:])
    names = [f"{name}.{place}" for place in frictions.index for name in SIX]
    covariance = result.subject.inputs.first_steps["frictions"].covariance.loc[names, names]
    errors = np.sqrt(np.diag(total @ covariance.to_numpy() @ total.T))

    table = mpec.run_experiment(folder, "migration").tables["migration.csv"]
    table = table.loc[["welfare, dispersion", "expected_utility, dispersion"]]
    effects = ["baseline", "no_migration", "growth"]
    values, upper = (np.ravel([table[x + end] for x in effects]) for end in ("", "_upper"))
    assert values == pytest.approx(targets_and_effects(at)[2:], rel=1e-5, abs=1e-7)
    assert (upper - values) / 1.96 == pytest.approx(errors, rel=0.01)


def test_an_edited_estimate_fails_the_audit_of_a_calibration_that_agrees_with_it(folder, tmp_path):
    kept = shutil.copytree(folder, tmp_path / "edited") / "inputs/kept/frictions.csv"
    table = pd.read_csv(kept, index_col="id")
    table.loc["P1", "labour_dispersion"] += 0.001
    table.to_csv(kept)
    other = mpec.load_run(tmp_path / "edited", overrides={"options.fixed_costs": "production"})
    audit = mpec.estimate_run(other, tmp_path / "again").audit
    (failed,) = (each for each in audit.findings if each.passed is False)
    assert failed.detail.startswith("In P1: labour_dispersion is")
