"""Random worlds, as the reference takes them, as an Economy, and as a run's tables."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import tomli_w

import mpec
from mpec.models.trade import Economy
from tests.models.trade import reference

REGIONS = ["North", "South", "West", "Japan", "USA"]
SECTORS = ["food", "steel", "care"]
SAME = (
    *("labour_share", "capital_share", "land_share", "input_share", "final_share", "tariff"),
    *("housing_share", "substitution", "income_elasticity", "registered", "capital", "land"),
    *("deficit", "deficit_ratio", "workers_saving", "owners_saving", "world_gdp"),
)


def world(seed=0, capital=0.0, land=0.0, **changes):
    """Three regions at home and two abroad. Costs are as gravity assumes, with no error."""
    draw, n, j = np.random.default_rng(seed).uniform, len(REGIONS), len(SECTORS)
    home, away = np.arange(n) < 3, 1 - np.eye(n)
    added, inputs, final = draw(0.4, 0.7, (n, j)), draw(0.2, 1, (n, j, j)), draw(0.2, 1, (n, j))
    places = draw(0, 3, (n, 2))
    distance = 1 + np.linalg.norm(places[:, None] - places, axis=2)
    w = SimpleNamespace(
        home=home,
        distance=distance,
        theta=np.array([4.0, 6.0, 3.0]),
        kappa=1.5,
        labour_share=added * (1 - capital - land),
        capital_share=added * capital,
        land_share=added * land,
        input_share=inputs / inputs.sum(axis=1, keepdims=True) * (1 - added[:, None, :]),
        final_share=final / final.sum(axis=1, keepdims=True),
        technology=draw(0.5, 2, (n, j)),
        trade_cost=(distance[:, :, None] ** 0.3 * draw(1.1, 1.4, (n, j))) ** away[:, :, None],
        tariff=np.zeros((n, n, j)),
        mobility_cost=np.where(np.outer(home, home), draw(2, 6, (n, n)), np.inf) ** away,
        registered=draw(0.5, 2, n),
        capital=draw(0.5, 2, n),
        land=draw(0.5, 2, n),
        housing_share=0.0,
        substitution=1.0,
        income_elasticity=np.ones(j),
        world_gdp=10.0,
        **dict.fromkeys(
            ("deficit", "deficit_ratio", "workers_saving", "owners_saving"), np.zeros(n)
        ),
    )
    return changed(w, **changes)


def changed(w, **changes):
    return SimpleNamespace(**vars(w) | changes)


def tariffs(seed=1):
    abroad = np.arange(5) >= 3
    border = (abroad[:, None] | abroad) & ~np.eye(5, dtype=bool)
    return np.random.default_rng(seed).uniform(0, 0.3, (5, 5, 3)) * border[:, :, None]


def economy(w):
    return Economy(
        regions=REGIONS,
        sectors=SECTORS,
        home=REGIONS[:3],
        trade_elasticity=w.theta,
        productivity=np.where(w.technology, w.technology, 1) ** (1 / w.theta),
        trade_weight=np.isfinite(w.trade_cost) & (w.technology > 0),
        trade_cost=np.nan_to_num(w.trade_cost, posinf=1),
        migration_elasticity=w.kappa,
        mobility_cost=np.nan_to_num(w.mobility_cost, posinf=1),
        **{name: getattr(w, name) for name in SAME},
    )


def long(columns, **axes):
    index = pd.MultiIndex.from_product(axes.values(), names=list(axes))
    return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}, index).reset_index()


def tables(w):
    """What a statistician would see of the reference's equilibrium."""
    found, cells = reference.solve(w), {"region": REGIONS, "sector": SECTORS}
    inputs = w.input_share * found.sales[:, None, :]
    final = np.maximum(found.spending - inputs.sum(axis=2), 0)
    trade = {"value": found.flows, "tariff": w.tariff}
    factors = {"employment": found.people, "capital": w.capital, "land": w.land}
    return {
        "trade": long(trade, importer=REGIONS, exporter=REGIONS, sector=SECTORS),
        "input_output": long({"value": inputs}, region=REGIONS, input=SECTORS, sector=SECTORS),
        "production": long(
            {"value_added": found.sales - inputs.sum(axis=1), "final_demand": final}, **cells
        ),
        "employment": long(factors, region=REGIONS),
        "migration": long(
            {"share": found.moves[:3, :3]}, destination=REGIONS[:3], origin=REGIONS[:3]
        ),
        "prices": long({"price": found.price}, **cells).query("region == 'USA'"),
    }


def write_run(folder, found, **options):
    folder.mkdir(exist_ok=True)
    for name, table in found.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    entries = {"model": "trade", "tables": {name: f"{name}.csv" for name in found}}
    (folder / "run.toml").write_text(tomli_w.dumps(entries | {"options": options}))
    return folder / "run.toml"


def observed(w, *later, levels=False):
    """The tables and options of a run on these worlds, which are the years 2000, 2001, ..."""
    found = tables(w)
    if later:
        years = {2000: found} | {2001 + k: tables(each) for k, each in enumerate(later)}
        found = {
            name: pd.concat([x[name].assign(year=t) for t, x in years.items()]) for name in found
        }
    added = w.labour_share[0] + w.capital_share[0] + w.land_share[0]
    columns = {"trade_elasticity": w.theta, "income_elasticity": w.income_elasticity}
    columns |= {"capital_share": w.capital_share[0] / added, "land_share": w.land_share[0] / added}
    found["sectors"] = long(columns, sector=SECTORS)
    options = {"housing_share": w.housing_share, "substitution": w.substitution}
    if levels:
        found["distances"] = long({"distance": w.distance}, importer=REGIONS, exporter=REGIONS)
        return found, options | {"form": "levels"}
    return {name: table for name, table in found.items() if name != "prices"}, options


def run(folder, w, *later, levels=False, **options):
    found, own = observed(w, *later, levels=levels)
    return mpec.load_run(write_run(folder, found, **own | options))


def with_zeros(w):
    """Care is not traded, the West makes no steel, and Japan buys no food from the North."""
    cost, technology = w.trade_cost.copy(), w.technology.copy()
    cost[..., 2] = np.where(np.eye(5), 1, np.inf)
    cost[3, 0, 0], technology[2, 1] = np.inf, 0
    return changed(w, trade_cost=cost, technology=technology)


DEFICIT = np.array([0.1, -0.2, 0.05, -0.1, 0.15])
NONHOMOTHETIC = {"substitution": 0.5, "income_elasticity": np.array([0.6, 1, 1.3])}
VARIANTS = {
    "plain": world(),
    "tariffs and deficits": world(tariff=tariffs(), deficit=DEFICIT),
    "deficits by ratio": world(deficit_ratio=DEFICIT / 3),
    "land": world(land=0.2, housing_share=0.15),
    "section 3": world(
        capital=0.35, workers_saving=DEFICIT / 3, owners_saving=DEFICIT[::-1], **NONHOMOTHETIC
    ),
    "zeros": with_zeros(world(tariff=tariffs())),
}
