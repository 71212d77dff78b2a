"""Costs that differ by direction, from a user's table into each model.

The way up to Peak is dear and the way down cheap, and no road leads from Ford to Peak at all.
Tables are written a journey at a time, so that no test shares the source's idea of a row.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.cities import reference as cities
from tests.models.cities.economies import VALUES
from tests.models.commuting import countries
from tests.models.commuting import reference as commuting
from tests.models.dynamics import reference as dynamics
from tests.models.dynamics.simulation import TRUTH
from tests.models.misallocation import economies
from tests.models.misallocation import reference as misallocation
from tests.models.spatial.test_spatial import Economy as Spatial

IDS = ["Peak", "Vale", "Ford", "Dale"]


def cost(origin, destination):
    if (origin, destination) == ("Ford", "Peak"):
        return np.inf
    return 1.0 if origin == destination else 1.9 if destination == "Peak" else 1.1


JOURNEYS = pd.DataFrame(
    [(a, b, cost(a, b)) for a in IDS for b in IDS], columns=["origin", "destination", "cost"]
)
COSTS = np.array([[cost(origin, destination) for origin in IDS] for destination in IDS])


@pytest.fixture
def run(tmp_path):
    """A model's run on places that are alike in all but their costs."""

    def load(model, journeys=JOURNEYS, **entries):
        places = pd.DataFrame({"id": IDS, "population": 1e6, "wage": 1.0, "productivity": 1.0})
        places.to_csv(tmp_path / "places.csv", index=False)
        journeys.to_csv(tmp_path / "costs.csv", index=False)
        text = f'model = "{model}"\nplaces.file = "places.csv"\ncosts.file = "costs.csv"\n'
        (tmp_path / "run.toml").write_text(text)
        return mpec.load_run(tmp_path / "run.toml", overrides=entries)

    return load


@pytest.mark.parametrize(
    ("rows", "columns"), [("origin", "destination"), ("destination", "origin")]
)
def test_a_square_table_is_read_the_way_round_that_the_run_says(run, rows, columns):
    square = JOURNEYS.pivot(index=rows, columns=columns, values="cost").reset_index(names="id")
    matrix = {"costs.matrix": {"rows": rows, "columns": columns, "values": "cost"}}
    assert (mpec.Inputs(run("cities", square, **matrix)).costs() == COSTS).all(axis=None)
    with pytest.raises(mpec.InputError, match="could be read either way round"):
        mpec.Inputs(run("cities", square)).costs()


def test_a_pair_that_is_given_one_way_is_not_mirrored(run):
    with pytest.raises(mpec.InputError, match=r"no cost from Ford to Peak.*both directions"):
        mpec.Inputs(run("cities", JOURNEYS.query("cost < inf"))).costs()


@pytest.mark.parametrize("model", ["cities", "spatial", "dynamics"])
@pytest.mark.parametrize("end", ["origin", "destination"])
def test_a_place_that_is_joined_one_way_only_is_named(run, model, end):
    closed = JOURNEYS.assign(cost=JOURNEYS["cost"].mask(JOURNEYS[end] == "Dale", np.inf))
    with pytest.raises(mpec.InputError, match="both to and from Dale"):
        mpec.solve_run(run(model, closed))


def test_cities_ship_and_move_at_the_cost_of_their_own_direction(run, tmp_path):
    given = {"parameters": VALUES, "places.numeraire": "Peak"}
    mpec.solve_run(run("cities", **given), out := tmp_path / "out")
    found = pd.read_csv(out / "places.csv", index_col="id")
    due = cities.solve(cities.Data(np.full(4, 1e6), COSTS), cities.Parameters(**VALUES))
    for name in ("wage", "price_t", "stay_rate"):
        np.testing.assert_allclose(found[name], getattr(due, name), rtol=1e-8)
    # People can leave Peak but hardly come, and goods are dear there.
    assert found["population"].idxmin() == found["price_t"].idxmax() == "Peak"
    stored = pd.read_csv(out / "inputs/costs.csv")
    pd.testing.assert_frame_equal(stored, JOURNEYS)

    # The same costs the other way round are another economy, and the audit sees that.
    assert mpec.audit_folder(out).passed
    stored.rename(columns={"origin": "destination", "destination": "origin"}).to_csv(
        out / "inputs/costs.csv", index=False
    )
    assert not mpec.audit_folder(out).passed


def test_the_spatial_model_backs_out_an_amenity_where_goods_are_dear(run):
    found = mpec.solve_run(run("spatial", parameters={"alpha": 0.1, "beta": -0.3})).places
    due = Spatial(COSTS, np.full(4, 1e6), np.ones(4), 0.1, -0.3).inverted()
    np.testing.assert_allclose(found[["productivity", "amenity"]].T, due, rtol=1e-8)
    # Peak sells cheaply, so only a low productivity explains that it sells no more than the rest.
    assert found["price"].idxmax() == found["amenity"].idxmax() == "Peak"
    assert found["productivity"].idxmin() == "Peak"


def test_the_cost_of_moving_is_estimated_from_flows_that_a_closed_route_rules_out(run, tmp_path):
    path = dynamics.Economy(np.full(4, 1e6), np.ones((7, 4)), COSTS, **TRUTH).solve()
    rows = pd.MultiIndex.from_product([range(3), IDS, IDS], names=["period", *JOURNEYS][:3])
    flows = pd.Series(1e5 * path.moving[:3].ravel(), rows, name="persons")
    assert flows[0, "Ford", "Peak"] == 0 < flows[0, "Vale", "Peak"] < flows[0, "Peak", "Vale"]
    flows.to_csv(tmp_path / "flows.csv")
    given = {"tables.flows": "flows.csv", "options.horizon": 6}
    found = mpec.estimate_run(run("dynamics", **given)).solution
    assert found.parameters["estimate"].to_dict() == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize("regime", ["none", "markets"])
def test_misallocation_ships_and_moves_at_the_cost_of_its_own_direction(tmp_path, regime):
    alike = economies.even(4, economies.TYPICAL, fixed_costs=regime)
    ids = list(alike.places.index)
    # The separate solver has no infinite costs.
    economy = replace(alike, costs=pd.DataFrame(COSTS.clip(max=1e6), ids, ids))
    journeys = JOURNEYS.replace(dict(zip(IDS, ids, strict=True)))
    tables = economies.tables_of(economy) | {"costs": journeys}
    result = mpec.solve_run(economies.written(tmp_path, {"fixed_costs": regime}, **tables))
    names = ["wage", "price_index", "spending", "entrants", "population"]
    found = pd.DataFrame({name: result.solution[name] for name in names})
    due = misallocation.equilibrium(economy, result.model.parameter_values(), 1.02 * found)
    np.testing.assert_allclose(found, due[names], rtol=1e-5)
    assert found["population"].idxmin() == found["price_index"].idxmax() == ids[0]


def test_commuters_buy_and_travel_at_the_cost_of_their_own_direction(tmp_path):
    flows, wage, distance, time = countries.country(0)
    distance.loc["00"] *= 5  # A row is a buyer, and for times a home.
    distance.loc["00", "01"] = np.inf
    time["00"] *= 3
    time.loc["01", "02"] *= 4
    run = mpec.load_run(countries.write(tmp_path, flows, wage, distance, time))
    found = mpec.estimate_run(run, tmp_path / "base")
    decay = commuting.ppml(countries.pairs(commuters=flows, time=time))[0]
    assert found.solution["decay"] == pytest.approx(decay, rel=1e-6)
    cheaper = mpec.run_experiment(tmp_path / "base", "cheaper-commutes").places
    due = commuting.changes(flows, wage, distance, 0.9, flows.sum().idxmax())[1]
    np.testing.assert_allclose(cheaper.reindex_like(due.add_suffix("_pct")), due, atol=1e-7)
