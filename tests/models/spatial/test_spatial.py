"""The spatial model, against fixed-point iterations in NumPy that share no code with it."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.shipped import starters
from mpec.models import spatial
from mpec.study.subject import Subject

STARTER = starters()["spatial"] / "run.toml"
SHIFTERS = ["soil", "minerals", "sunshine", "scenery"]


def unit_mean(values):
    return values / np.exp(np.log(values).mean())


def settled(update, values):
    for _ in range(20_000):
        values, before = update(values), values
        if np.abs(values / before - 1).max() < 1e-13:
            return values
    raise AssertionError("The reference solver did not settle.")


@dataclass
class Economy:
    """`costs` have destinations for rows. `people` and `wage` are the observed ones."""

    costs: np.ndarray
    people: np.ndarray
    wage: np.ndarray
    alpha: float
    beta: float
    sigma: float = 5
    epsilon: float = 3

    def market(self, productivity, people, wage):
        """Prices, and sales over the wage bill."""
        offers = (self.costs * wage / (productivity * people**self.alpha)) ** (1 - self.sigma)
        total = offers.sum(axis=1)
        return total ** (1 / (1 - self.sigma)), (wage * people / total) @ offers / (wage * people)

    def inverted(self):
        people, wage = self.people, self.wage
        productivity = settled(
            lambda a: unit_mean(a * self.market(a, people, wage)[1] ** (-0.5 / self.sigma)),
            np.ones(len(wage)),
        )
        price = self.market(productivity, people, wage)[0]
        return productivity, unit_mean(people ** (1 / self.epsilon - self.beta) * price / wage)

    def drawn(self, productivity, amenity, people):
        """Where people would go from here, once wages have cleared the markets; and welfare."""

        def cleared(wage):
            wage = wage * self.market(productivity, people, wage)[1] ** (0.8 / self.sigma)
            return wage / wage.mean()

        wage = settled(cleared, self.wage)
        utility = amenity * people**self.beta * wage / self.market(productivity, people, wage)[0]
        appeal = (utility / utility.max()) ** self.epsilon
        welfare = utility.max() * appeal.sum() ** (1 / self.epsilon)
        return self.people.sum() * appeal / appeal.sum(), welfare

    def effects(self, costs):
        """The percent changes in populations and, last, in welfare."""
        fundamentals, new = self.inverted(), replace(self, costs=costs)
        people = settled(lambda x: np.sqrt(x * new.drawn(*fundamentals, x)[0]), self.people)
        gain = new.drawn(*fundamentals, people)[1] / self.drawn(*fundamentals, self.people)[1]
        return 100 * (np.append(people / self.people, gain) - 1)

    def eigenvalue(self):
        fundamentals, step = self.inverted(), 1e-6
        moved = [self.people * np.exp(step * row) for row in np.eye(len(self.people))]
        targets = np.array([self.drawn(*fundamentals, each)[0] for each in moved])
        return np.linalg.eigvals(np.log(targets / self.people) / step).real.max()


@pytest.fixture(scope="module")
def places():
    return pd.read_csv(STARTER.with_name("places.csv"), index_col="id")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    mpec.estimate_run(mpec.load_run(STARTER), out := tmp_path_factory.mktemp("spatial"))
    return out


@pytest.fixture(scope="module")
def result(folder):
    return mpec.load_result(folder)


@pytest.fixture(scope="module")
def economy(result, places):
    costs, data = result.subject.inputs.costs(), places[["population", "wage"]].to_numpy(float).T
    return Economy(costs.to_numpy(), *data, result.solution["alpha"], result.solution["beta"])


def test_the_fundamentals_and_their_stability_are_the_reference_s(result, economy, folder):
    found = [result.solution["productivity"], result.solution["amenity"]]
    assert np.allclose(found, economy.inverted(), rtol=1e-8)
    assert result.solution.stability.eigenvalue == pytest.approx(economy.eigenvalue(), abs=1e-4)
    mpec.audit_folder(folder, deep=True).assert_passed()


def test_the_spillovers_are_those_of_two_stage_least_squares(result, economy, places):
    """With no spillover taken out, a fundamental's logarithm is linear in that of population."""
    instruments = np.column_stack([np.ones(len(places)), places[SHIFTERS]])
    totals = replace(economy, alpha=0, beta=0).inverted()
    for name, total, own in zip(["alpha", "beta"], totals, ([0, 1, 2], [0, 3, 4]), strict=True):
        regressors = np.column_stack([np.log(economy.people), instruments[:, own]])
        weights = np.linalg.pinv(instruments @ np.linalg.lstsq(instruments, regressors)[0])
        errors = np.log(total) - regressors @ (slopes := weights @ np.log(total))
        estimate, error = result.estimate.parameters.loc[name, ["estimate", "std_error"]]
        assert [estimate, error] == pytest.approx([slopes[0], np.linalg.norm(weights[0] * errors)])


def test_a_new_road_and_its_intervals_are_the_reference_s(folder, result, economy, tmp_path):
    found = mpec.run_experiment(folder, "new-road", tmp_path / "road")
    old = result.subject.inputs.costs()
    changed = pd.read_csv(tmp_path / "road/inputs/tables/costs.csv")
    costs = changed.pivot(index="destination", columns="origin", values="cost")
    costs = costs.reindex_like(old).fillna(old).to_numpy()
    effects = economy.effects(costs)
    assert np.allclose([*found.places["population_pct"], found.totals["welfare_pct"]], effects)
    assert effects[-1] > 0

    names, step = ["alpha", "beta"], 1e-5
    moved = [replace(economy, **{name: getattr(economy, name) + step}) for name in names]
    slopes = np.array([each.effects(costs) - effects for each in moved])[:, :-1] / step
    variances = np.sum(slopes * (result.covariance.loc[names, names].to_numpy() @ slopes), axis=0)
    widths = found.places["population_pct_upper"] - found.places["population_pct"]
    assert np.allclose(widths, 1.959964 * np.sqrt(variances), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("alpha", "beta", "stable"),
    [(0.1, -0.3, True), (0.3, -0.3, True), (0.8, -0.9, True), (0.5, -0.1, False)],
)
def test_the_verdict_follows_allen_and_arkolakis_s_condition(result, alpha, beta, stable):
    values = {"alpha": alpha, "beta": beta, "epsilon": 200.0}
    model = Subject(result.run).model
    try:
        solution = mpec.solve(model, values)
    except mpec.SolveError as refusal:
        solution = refusal.result
    assert solution.stable is stable


@pytest.mark.parametrize(("count", "remoteness", "unit"), [(60, 0.2, 3e4), (30, 6.0, 1e-2)])
def test_places_of_very_unequal_sizes_are_inverted_from_a_flat_start(count, remoteness, unit):
    random = np.random.default_rng(count)
    sites = random.random((count, 2))
    costs = np.exp(remoteness * np.linalg.norm(sites[:, None] - sites, axis=2))
    people, wage = np.exp(random.normal(11, 1.5, count)), unit * random.lognormal(0, 0.4, count)
    people[0] = people.min() / 100  # Its market is the one that Walras's law leaves out.
    m = spatial.economy(
        pd.DataFrame(costs), dict.fromkeys(spatial.FUNDAMENTALS, ()), people.sum(), people @ wage
    )
    inversions = [
        mpec.Inversion(fundamental, outcome, pd.Series(data), normalisation="geometric mean")
        for fundamental, outcome, data in [
            (m.productivity, m.wage, wage),
            (m.amenity, m.population, people),
        ]
    ]
    found = mpec.solve(spatial.model_of(m, inversions), {"alpha": 0.1, "beta": -0.3})
    economy = Economy(costs, people, wage, 0.1, -0.3)
    assert np.allclose(economy.market(found["productivity"].to_numpy(), people, wage)[1], 1)


def test_a_simulated_country_s_spillovers_are_recovered(tmp_path):
    small = ["simulation.cities=60", "geography.cell_km=25.0", "options.conley_km=200.0"]
    found = mpec.estimate_run(mpec.load_run("spatial", overrides=small))
    table = found.solution.parameters
    assert (found.truth["alpha"], found.truth["beta"]) == (0.1, -0.3)
    assert ((table["estimate"] - found.truth[table.index]).abs() < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.06).all()


def test_the_tutorial_s_file_gives_the_shipped_model_s_results(folder, result, tmp_path):
    page = (Path(__file__).parents[3] / "docs/spatial.md").read_text("utf-8")
    run = mpec.init_run("spatial", tmp_path / "spatial").run
    run.with_name("model.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[0])
    found = mpec.estimate_run(mpec.load_run(run, overrides={"model": "model.py"}), tmp_path / "out")
    columns = ["estimate", "std_error"]
    assert np.allclose(found.solution.parameters[columns], result.estimate.parameters[columns])
    theirs, ours = (mpec.run_experiment(x, "nicer-town") for x in (tmp_path / "out", folder))
    assert theirs.totals["welfare_pct"] == pytest.approx(ours.totals["welfare_pct"])
    assert theirs.places.loc["Town01", "population_pct"] > 0
