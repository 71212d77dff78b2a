import numpy as np
import pandas as pd

import mpec
from mpec.models.misallocation.economy import Economy, Frictions
from tests.models.misallocation import reference

TYPICAL = Frictions(8.0, 0.11, 0.76, -0.13, -0.03, 0.1)
STRONG = Frictions(7.0, 0.3, 0.6, -0.4, 0.2, 0.35, -0.2, 0.1)
GIVEN = "parameters = { entry_cost = 0.7, trade_cost = 1.2, migration_cost = 6.0 }\n"
FIXED = "estimation.fixed = ['entry_cost', 'trade_cost', 'migration_cost']\n"


def uneven(count=4, seed=0, **structure):
    """Places that differ in everything, with costs that depend on the direction."""
    random, ids = np.random.default_rng(seed), [f"P{n}" for n in range(count)]
    born = 1e6 * random.uniform(1, 4, count)
    columns = {
        "initial_population": born,
        "population": born,
        "output": born * random.uniform(0.7, 1.4, count),
        "labour_share": random.uniform(0.33, 0.42, count),
    }
    costs = np.where(np.eye(count), 1, random.uniform(1, 1.4, (count, count)))
    lows, highs = (7, 0.05, 0.3, -0.3, -0.1, -0.1, -0.1, -0.1), (9, 0.2, 0.8, 0, 0.1, 0.3, 0, 0.1)
    frictions = {place: Frictions(*random.uniform(lows, highs)) for place in ids}
    return Economy(
        pd.DataFrame(columns, ids), pd.DataFrame(costs, ids, ids), frictions, **structure
    )


def even(count, frictions, labour_share=0.37, **structure):
    """Identical places of two million people."""
    ids = [f"P{n}" for n in range(count)]
    row = {"initial_population": 2e6, "population": 2e6, "output": 1, "labour_share": labour_share}
    costs = pd.DataFrame(1.0, ids, ids)
    return Economy(pd.DataFrame(row, ids), costs, dict.fromkeys(ids, frictions), **structure)


def accounts(place, count, share=1.0, beta=0.3, seed=0, frictions=TYPICAL):
    logs = reference.largest_firms(frictions, count, share, beta, seed)
    sales, kept, labour = np.exp(logs.to_numpy().T)
    costs = 5 / 6 * kept * sales
    columns = {"sales": sales, "materials": (1 - beta) * costs, "wage_bill": beta * costs / labour}
    return pd.DataFrame(columns).assign(place=place, industry="metal", employment=30.0)


def written(folder, options=None, **tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=table.index.name is not None)
    named = "".join(f"tables.{name} = '{name}.csv'\n" for name in tables)
    (folder / "run.toml").write_text(f"model = 'misallocation'\n{named}{GIVEN}{FIXED}")
    overrides = {f"options.{name}": value for name, value in (options or {}).items()}
    return mpec.load_run(folder / "run.toml", overrides=overrides)


def tables_of(economy):
    frictions = pd.DataFrame(economy.frictions.values(), economy.places.index)
    costs = economy.costs.rename_axis(index="destination", columns="origin").stack()
    return {
        "places": economy.places.rename_axis("id"),
        "costs": costs.rename("cost").reset_index(),
        "frictions": frictions.join(economy.places["labour_share"]).rename_axis("id"),
    }
