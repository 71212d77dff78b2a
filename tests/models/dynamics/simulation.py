"""The made-up tables of the run `dynamics` and its starter, drawn from the reference solver.

`python -m tests.models.dynamics.simulation` writes them again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpec.files.shipped import shipped_folder
from tests.models.dynamics.reference import Economy

TRUTH = {"migration_elasticity": 0.6, "moving_cost": 5.0, "distance_cost": 2.5}


@dataclass(frozen=True)
class Country:
    """Regions scattered over a square, between which costs grow with distance."""

    ids: tuple[str, ...]
    horizon: int

    @cached_property
    def tables(self):
        """The regions by id, and the costs by buyer and seller."""
        random, count = np.random.default_rng(0), len(self.ids)
        sites = random.random((count, 2))
        distance = np.linalg.norm(sites[:, None] - sites, axis=2)
        costs = np.where(distance > 0, 1.1 * np.exp(0.8 * distance), 1).round(3)
        regions = {
            "population": random.lognormal(14, 0.5, count).round(-3).astype(int),
            "productivity": random.lognormal(0, 0.15, count).round(3),
        }
        ids = pd.Index(self.ids, name="id")
        return pd.DataFrame(regions, ids), pd.DataFrame(costs, ids.rename("origin"), self.ids)

    def economy(self, shock=1.0, **parameters):
        regions, costs = self.tables
        productivity = np.tile(regions["productivity"], (self.horizon + 1, 1)) * shock
        people = regions["population"].to_numpy()
        return Economy(people, productivity, costs.to_numpy(), **TRUTH | parameters)

    @cached_property
    def path(self):
        return self.economy().solve()

    def survey(self, periods, persons, seed=0):
        """Where so many `persons` from each origin went, by period and origin."""
        counts = np.random.default_rng(seed).multinomial(persons, self.path.moving[:periods])
        rows = pd.MultiIndex.from_product([range(periods), self.ids], names=["period", "origin"])
        return pd.DataFrame(np.vstack(counts), rows, pd.Index(self.ids, name="destination"))

    def shock(self, region, start, factor):
        """The factors by period on one region's productivity."""
        periods = pd.RangeIndex(start, self.horizon + 1, name="period")
        return pd.DataFrame({region: factor}, periods)


SHIPPED = Country(tuple(f"R{n + 1:02}" for n in range(30)), 100)
STARTER = Country(("Ash", "Bay", "Cove", "Dale"), 60)


def files():
    """Each table by its path."""
    data, starter = shipped_folder("data"), shipped_folder("runs") / "starters/dynamics"
    return {
        data / "dynamics-regions.csv": SHIPPED.tables[0],
        data / "dynamics-costs.csv": SHIPPED.tables[1],
        data / "dynamics-flows.csv": SHIPPED.survey(10, 1000),
        data / "dynamics-shock.csv": SHIPPED.shock("R03", 5, 0.8),
        starter / "boom.csv": STARTER.shock("Bay", 2, 1.1).head(8),
        starter / "regions.csv": STARTER.tables[0],
        starter / "costs.csv": STARTER.tables[1],
        starter / "flows.csv": STARTER.survey(3, 20_000).stack().to_frame("persons"),
    }


if __name__ == "__main__":
    for path, table in files().items():
        table.to_csv(path, lineterminator="\n")
