"""Simulated micro data against the NumPy reference's moments, and a census worked by hand."""

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.models.cities import build
from mpec.models.cities.micro import Sizes, census_sample, simulate_census, simulate_samples
from tests.models.cities import reference
from tests.models.cities.economies import random_case

CITIES = 44
FLOWS = [("A", "A", 80), ("A", "B", 20), ("B", "B", 30), ("B", "A", 10), ("B", "C", 10)]
CENSUS = pd.DataFrame([*FLOWS, ("C", "C", 10)], columns=["origin", "destination", "persons"])
POPULATION = pd.Series({"C": 1000, "A": 5000, "B": 4000})


@pytest.fixture(scope="module")
def solved():
    case = random_case(0, CITIES, world=True)
    mpec.solve(model := build(case.economy, case.values))
    state = reference.solve(case.data, case.parameters)
    return model, case.economy, pd.Series(reference.moments(case.data, state, range(CITIES)))


def targets_and_errors(samples):
    errors = [pd.Series(np.diag(s.covariance()) ** 0.5, s.targets.index) for s in samples]
    return pd.concat([sample.targets for sample in samples]), pd.concat(errors)


def test_every_target_has_an_honest_error_and_converges(solved):
    model, economy, truth = solved
    small = simulate_samples(model, economy, Sizes(10**6, 2000, 20, 500), draws=300)
    targets, errors = targets_and_errors(small)
    assert set(targets.index) == set(truth.index) == set(model.moments) - {"outside_sales"}
    misses = (targets - truth) / errors
    assert misses.abs().max() < 4 and 0.7 < misses.std() < 1.3

    large = simulate_samples(model, economy, Sizes(10**12, 10**10, 20_000, 400_000))
    gaps = (pd.concat([sample.targets for sample in large]) / truth - 1).abs()
    assert gaps.drop(["firms", "world_size"]).max() < 3e-4 and gaps.max() < 6e-3


def test_stated_errors_match_those_of_fresh_surveys():
    case, sizes = random_case(2, 4, world=True), Sizes(10**5, 2000, 50, 500)
    mpec.solve(model := build(case.economy, case.values))
    fresh = [simulate_samples(model, case.economy, sizes, draws=200, seed=k) for k in range(30)]
    spread = pd.DataFrame([pd.concat([s.targets for s in samples]) for samples in fresh]).std()
    ratios = spread / pd.DataFrame([targets_and_errors(one)[1] for one in fresh[:4]]).mean()
    # Thirty surveys measure each spread to 13%.
    assert ratios.between(0.6, 1.5).all() and ratios.mean() == pytest.approx(1, abs=0.15)


def test_removing_noise_centres_the_targets_and_their_redraws():
    random, size = np.random.default_rng(0), 100
    population = pd.Series(np.linspace(3, 1, size))
    stay_rate = np.linspace(0.85, 0.75, size)
    chances = np.where(np.eye(size), stay_rate, (1 - stay_rate[:, None]) / (size - 1))
    inflow = 1 - stay_rate * population / (population.to_numpy() @ chances)
    names = ["stay_rate_spread", "size_inflow_correlation"]
    truth = [stay_rate.std(ddof=1), np.corrcoef(np.log(population), inflow)[0, 1]]
    origin, destination = np.indices(chances.shape).reshape(2, -1)

    def census(**options):
        persons = random.multinomial(200, chances).ravel()
        table = pd.DataFrame({"origin": origin, "destination": destination, "persons": persons})
        return census_sample(table, population, **options)

    def misses(drawn, centre):
        drawn = pd.DataFrame(drawn)[names]
        return ((drawn.mean() - centre) / drawn.std()).abs()

    assert misses([census().targets for _ in range(10)], truth).min() > 1.5
    assert misses([census(remove_noise=True).targets for _ in range(40)], truth).max() < 0.5
    sample = census(remove_noise=True)
    assert misses([sample.redraw(random) for _ in range(100)], sample.targets[names]).max() < 0.5


def test_a_small_closed_economy_has_only_its_own_moments():
    case = random_case(1, 5)
    model = build(case.economy, case.values | {"barrier": {"2": 1.1}})
    with pytest.raises(mpec.InputError, match="Solve it"):
        simulate_samples(model, case.economy)
    mpec.solve(model)
    names = [name for s in simulate_samples(model, case.economy) for name in s.targets.index]
    others = {name for name in model.moments if not name.startswith("inflow_rate")}
    assert sorted(names) == sorted({*others, "inflow_rate.2"})
    with pytest.raises(mpec.InputError, match="fewer than two people"):
        simulate_census(model, case.economy, 5, np.random.default_rng(0))
    with pytest.raises(mpec.InputError, match="whole number"):
        Sizes(persons=2.5)


def test_a_census_worked_by_hand():
    sample = census_sample(CENSUS, POPULATION, inflow=["A", "C"])
    # A ends with 4,000 + 800 people, B with 2,400 + 1,000, and C with 1,000 + 800.
    inflow = [800 / 4800, 1000 / 3400, 800 / 1800]
    assert sample.targets.to_dict() == pytest.approx(
        {
            "tail_index": -np.polyfit(np.log([4800, 3400, 1800]), np.log([1, 2, 3]), 1)[0],
            "stay_rate": 0.74,
            "stay_rate_spread": 0.2,
            "size_inflow_correlation": np.corrcoef(np.log([5, 4, 1]), inflow)[0, 1],
            "inflow_rate.A": inflow[0],
            "inflow_rate.C": inflow[2],
        }
    )
    binomial = 0.5**2 * 0.8 * 0.2 / 100 + 0.4**2 * 0.6 * 0.4 / 50
    assert sample.covariance().loc["stay_rate", "stay_rate"] == pytest.approx(binomial, rel=0.12)
    assert census_sample(CENSUS).targets["stay_rate"] == pytest.approx(120 / 160)


def test_a_row_for_each_person_in_any_order_is_the_same_census():
    people = CENSUS.loc[CENSUS.index.repeat(CENSUS.persons)].assign(persons=1)
    tables = CENSUS, people.sample(frac=1, random_state=0)
    first, second = (census_sample(table).redraw(np.random.default_rng(0)) for table in tables)
    assert first.equals(second)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (CENSUS.drop(columns="persons"), {}, "no column 'persons'"),
        (CENSUS.replace({80: np.nan}), {}, "row 0 is empty"),
        (CENSUS.assign(persons=2.5), {}, "number interviewed"),
        (CENSUS.head(5), {}, "nobody who set out from C"),
        (CENSUS.iloc[[1, 3]], {}, "only movers"),
        (CENSUS.head(1), {}, "one city"),
        (CENSUS, {"population": POPULATION.drop("B")}, "origin B has no population"),
        (CENSUS, {"population": POPULATION.replace({4000: np.nan})}, "Give B one population"),
        (CENSUS, {"inflow": ["D"]}, "no city 'D'"),
    ],
)
def test_a_bad_census_is_named(table, options, message):
    with pytest.raises(mpec.InputError, match=message):
        census_sample(table, **options)
