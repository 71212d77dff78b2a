"""The dynamic model in NumPy, by iterating on its path. It shares no code with mpec."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

TOLERANCE = 1e-11


class Path(NamedTuple):
    """Arrays by period and region. `moving` is by period, origin and destination."""

    population: np.ndarray
    real_wage: np.ndarray
    value: np.ndarray
    moving: np.ndarray


@dataclass(frozen=True)
class Economy:
    """`productivity` is by period and region, and `costs` by buyer and seller."""

    population: np.ndarray
    productivity: np.ndarray
    costs: np.ndarray
    migration_elasticity: float
    moving_cost: float
    distance_cost: float
    trade_elasticity: float = 4.0
    discount: float = 0.9

    def solve(self):
        population = np.tile(self.population, (len(self.productivity), 1)).astype(float)
        wage = np.ones_like(population)
        for _ in range(5000):
            cleared, real_wage = self.markets(wage, population)
            value, moving = self.choices(real_wage)
            reached = [self.population]
            for shares in moving[:-1]:
                reached.append(reached[-1] @ shares)
            gap = np.abs(np.log([reached / population, cleared / wage])).max()
            if gap < TOLERANCE:
                return Path(population, real_wage, value, moving)
            population, wage = population * (reached / population) ** 0.5, cleared
        raise AssertionError(f"The reference solver stopped at a gap of {gap}.")

    def markets(self, wage, population):
        """Wages that are a step nearer to clearing the markets, and the present real wages."""
        theta, ease = self.trade_elasticity, self.costs**-self.trade_elasticity
        cheapness, income = (self.productivity / wage) ** theta, wage * population
        access = cheapness @ ease.T
        sales = cheapness * ((income / access) @ ease)
        better = wage * (sales / income) ** (1 / (1 + theta))
        return better / better[:, :1], wage * access ** (1 / theta)

    def choices(self, real_wage):
        regions, dispersion = len(self.population), 1 / self.migration_elasticity
        costs = self.moving_cost * (1 - np.eye(regions)) + self.distance_cost * np.log(self.costs.T)
        value, utility = np.zeros_like(real_wage), np.log(real_wage)

        def scores(onward):
            return self.discount * onward[..., None, :] / dispersion - costs

        last, step = np.zeros(regions), np.ones(regions)
        while np.abs(step).max() > TOLERANCE / 100:  # Newton's method on the last period's value.
            gap = utility[-1] + dispersion * logsumexp(scores(last), axis=1) - last
            slope = np.eye(regions) - self.discount * softmax(scores(last), axis=1)
            last = last + (step := np.linalg.solve(slope, gap))
        value[-1] = last
        for t in reversed(range(len(value) - 1)):
            best = np.log(np.exp(scores(value[t + 1])).sum(axis=1))
            value[t] = utility[t] + dispersion * best
        return value, softmax(scores(np.vstack([value[1:], last])), axis=2)
