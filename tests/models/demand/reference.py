"""Random-coefficients logit in NumPy, a market at a time, sharing nothing with mpec."""

import numpy as np


class Market:
    """Its qualities come from Berry's contraction, at the parameters `values`."""

    def __init__(self, products, consumers, random, values):
        self.rows, self.weights = products.assign(constant=1.0), consumers["weight"].to_numpy()
        self.tastes = {
            k: values[f"sigma.{k}"] * consumers[f"draw_{k}"].to_numpy()
            + sum(values[f"pi.{k},{d}"] * consumers[d].to_numpy() for d in random[k])
            for k in random
        }
        for name, value in values.items():
            if name == "price" or name.startswith("beta."):
                k = name.removeprefix("beta.")
                self.tastes[k] = value + self.tastes.get(k, 0 * self.weights)
        self.prices, self.quality = products["price"].to_numpy(), np.zeros(len(products))
        self.quality = _fixed_point(self._contracted, self.quality)

    def _contracted(self, quality):
        self.quality = quality
        return quality + np.log(self.rows["share"].to_numpy() / self.shares(self.prices))

    def chances(self, prices):
        columns = {k: prices if k == "price" else self.rows[k] for k in self.tastes}
        odds = np.exp(
            self.quality[:, None] + sum(np.outer(columns[k], self.tastes[k]) for k in columns)
        )
        return odds / (1 + odds.sum(axis=0))

    def shares(self, prices):
        return self.chances(prices) @ self.weights

    def slopes(self, prices):
        """Of each share (rows) in each price, by a complex step."""
        moves = prices + 1e-20j * np.eye(len(prices))
        return np.array([self.shares(each).imag for each in moves]).T * 1e20

    def elasticities(self):
        return self.slopes(self.prices) * self.prices / self.shares(self.prices)[:, None]

    def merged_prices(self, merging):
        firms = self.rows["firm"].to_numpy()
        before = firms[:, None] == firms
        after = before | np.outer(np.isin(firms, merging), np.isin(firms, merging))

        def margins(prices, owned):
            return -np.linalg.solve(owned * self.slopes(prices).T, self.shares(prices))

        costs = self.prices - margins(self.prices, before)
        return _fixed_point(lambda p: 0.7 * p + 0.3 * (costs + margins(p, after)), self.prices)


def markets(products, consumers, random, values):
    people = dict(list(consumers.groupby("market")))
    groups = products.groupby("market", sort=False)
    return [Market(rows, people[name], random, values) for name, rows in groups]


def _fixed_point(function, point):
    for _ in range(5000):
        before, point = point, function(point)
        if np.abs(point - before).max() < 1e-13:
            return point
    raise AssertionError("The reference did not converge.")
