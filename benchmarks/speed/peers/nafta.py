"""Caliendo and Parro's (2015) model in changes, as a fixed point on NumPy arrays.

Their code nests a loop for prices and a linear solve for spending inside a loop for wages. Moving
all three at once, with Anderson's acceleration, is far quicker.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.peers.anderson import Anderson

TOLERANCE, MOST_ITERATIONS = 1e-10, 2000
WAGE_SPEED, MEMORY = 0.5, 20


@dataclass(frozen=True)
class World:
    """Trade is [sector, importer, exporter], inputs are [country, input, sector], and other tables
    are [sector, country]. `real_wage` is relative to the data's."""

    shares: np.ndarray
    tariffs: np.ndarray
    spending: np.ndarray
    elasticity: np.ndarray
    input_share: np.ndarray
    labour_share: np.ndarray
    final_share: np.ndarray
    value_added: np.ndarray
    real_wage: np.ndarray


def experiment(data: Path) -> Callable[[float], pd.Series]:
    """From the solved baseline to the change in each real wage, after a share of the cuts."""
    world, tariffs, countries = read(data / "caliendo_parro_2015")
    baseline = replace(solve(world, world.tariffs), real_wage=world.real_wage)
    cuts = tariffs["tariff_nafta"] - world.tariffs

    def run(share: float) -> pd.Series:
        real_wage = solve(baseline, world.tariffs + share * cuts).real_wage
        return pd.Series(100 * (real_wage - 1), countries)

    return run


def read(folder: Path) -> tuple[World, dict[str, np.ndarray], list[str]]:
    """The data of 1993, every table of tariffs, and the countries."""
    sectors = pd.read_csv(folder / "sectors.csv", index_col="sector")
    countries = list(pd.read_csv(folder / "countries.csv")["country"])

    def arrays(file: str, *axes: str) -> dict[str, np.ndarray]:
        labels = [sectors.index if axis in ("sector", "input") else countries for axis in axes]
        table = pd.read_csv(folder / file, index_col=axes)
        table = table.reindex(pd.MultiIndex.from_product(labels))
        return {name: table[name].to_numpy(float).reshape([*map(len, labels)]) for name in table}

    trade = arrays("trade.csv.gz", "sector", "importer", "exporter")
    uses = arrays("input_output.csv.gz", "country", "input", "sector")["share_of_intermediates"]
    production = arrays("production.csv", "sector", "country")
    paid = trade.pop("value") * (1 + trade["tariff_1993"])
    world = World(
        shares=paid / paid.sum(axis=2, keepdims=True),
        tariffs=trade["tariff_1993"],
        spending=paid.sum(axis=2),
        elasticity=sectors[["theta"]].to_numpy(),
        input_share=uses * (1 - production["va_share"].T[:, None]),
        labour_share=production["va_share"],
        final_share=production["final_demand"] / production["final_demand"].sum(axis=0),
        value_added=production["value_added"].sum(axis=0),
        real_wage=np.ones(len(countries)),
    )
    return world, trade, countries


def solve(old: World, tariffs: np.ndarray) -> World:
    """The equilibrium with these tariffs and no deficits. World value added is the numeraire."""
    theta, countries = old.elasticity, len(old.value_added)
    weights = old.shares * ((1 + tariffs) / (1 + old.tariffs)) ** -theta[..., None]
    net_weights = weights / (1 + tariffs)
    # How far a country's surplus falls when its wage rises.
    crossing = old.shares * old.spending[..., None] * (1 - np.eye(countries))
    sensitivity = (theta * (crossing.sum(axis=1) + crossing.sum(axis=2))).sum(axis=0)
    # Logs of the changes in wages and prices, then spending over the old value added.
    unknowns = np.vstack([np.zeros((1 + len(theta), countries)), old.spending / old.value_added])
    anderson = Anderson(unknowns.size, MEMORY)
    for _ in range(MOST_ITERATIONS):
        wage, price, spending = unknowns[0], *unknowns[1:].reshape(2, -1, countries)
        cost = old.labour_share * wage + np.vecmat(price.T, old.input_share).T
        supply = np.exp(-theta * cost)
        total = np.matvec(weights, supply)
        demand = spending * old.value_added / total
        sales = supply * np.vecmat(demand, net_weights)
        purchases = (demand * np.matvec(net_weights, supply)).sum(axis=0)
        wages = old.value_added * np.exp(wage)
        income = wages + spending.sum(axis=0) * old.value_added - purchases
        needed = np.matvec(old.input_share, sales.T).T + old.final_share * income
        rise = WAGE_SPEED * (sales.sum(axis=0) - purchases) / sensitivity
        rise -= np.log(wages @ np.exp(rise) / old.value_added.sum())
        step = np.vstack([wage + rise, -np.log(total) / theta, needed / old.value_added]) - unknowns
        if np.abs(step).max() < TOLERANCE:
            return replace(
                old,
                shares=weights * supply[:, None] / total[..., None],
                tariffs=tariffs,
                spending=needed,
                value_added=wages,
                real_wage=old.real_wage * np.exp(wage - (old.final_share * price).sum(axis=0)),
            )
        unknowns = anderson.next(unknowns.ravel(), step.ravel()).reshape(unknowns.shape)
    raise ArithmeticError("The fixed point did not converge.")
