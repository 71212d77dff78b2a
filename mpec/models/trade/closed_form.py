"""The start of the calibration: a year's fundamentals in closed form (Pei's section 5.2).

Given the prices of goods, a region's own trade share gives its productivity (equation 46), its
other shares the costs of trade (42), and the shares of migrants the costs of moving (47). In
changes every price is 1 by choice of units, and the costs go into the weights. Only the price index
of non-homothetic demand has no closed form, and is found by the secant method.

The formulas are exact only if the data are an equilibrium. In levels, the engine goes on from them
to the fundamentals that fit the `moments`. In changes they set only weights and units. A solve
uses them as they are, so a change in `equations` needs one here too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import newton

from mpec.arrays import Floats
from mpec.errors import InputError
from mpec.models.trade.data import Year
from mpec.models.trade.economy import Economy, ratio, where

DEFICITS = ("given", "balanced", "ratio", "portfolio")


@dataclass(frozen=True)
class Fundamentals:
    """An economy, and the values `observed` of its model's variables, by name."""

    economy: Economy
    observed: dict[str, Floats]


def fundamentals_in_closed_form(
    structure: Economy, year: Year, price: Floats, deficits: str, first: Economy | None = None
) -> Fundamentals:
    """The fundamentals of a year. Tastes, and endowments not given, are the `first` year's."""
    accounts, labour, region = year.accounts, year.labour, structure.markets.region
    paid = _Incomes(structure, year, deficits)
    units = {"capital": paid.profit, "land": paid.rent}
    for name, payment in units.items():
        own = np.where(payment > 0, payment, 1)
        if not structure.in_changes:
            given = labour.endowments[name]
            own = np.where(np.isnan(given), getattr(first, name) if first else own, given)
        units[name] = own
    pay = paid.wages / labour.workers
    efficiency, level = np.ones(len(pay)), np.ones(len(pay))
    if structure.in_changes:
        efficiency, level = pay, np.nan_to_num(pay / labour.real_wage, nan=1)
    rents = {
        "wage": pay / efficiency,
        "capital_rent": np.where(paid.profit > 0, paid.profit / units["capital"], 1),
        "land_rent": np.where(paid.rent > 0, paid.rent / units["land"], 1),
    }
    cost = _cost(structure, price, *rents.values())
    taste, goods_price = _demand(structure, year, price[region], paid.each_worker, first)
    housing = structure.housing_share
    real_income = paid.each_worker / (
        level * goods_price ** (1 - housing) * rents["land_rent"] ** housing
    )
    stayers, registered = np.diag(labour.people), labour.people.sum(axis=0)
    premium = 1 + paid.rent / (stayers * paid.each_worker)

    economy = replace(
        structure,
        **_trade(structure, year, cost, price),
        **_migration(structure, labour.people / stayers, real_income, premium),
        **units,
        **paid.transfers,
        tariff=accounts.tariff,
        taste=taste,
        registered=registered,
        efficiency=efficiency,
        price_level=level,
        world_gdp=accounts.value_added.sum(),
    )
    observed = rents | {"cost": cost, "price": price, "goods_price": goods_price}
    observed |= {"sales": accounts.sales, "spending": accounts.spending, "gdp": paid.gdp}
    observed |= {"workers": labour.workers, "stay_rate": stayers / registered}
    observed |= {"worker_income": paid.each_worker, "income": paid.income}
    return Fundamentals(economy, observed | {"real_income": real_income, "stayer_premium": premium})


class _Incomes:
    """Incomes by market, with the data's deficits. `transfers` are the economy's fields."""

    def __init__(self, structure: Economy, year: Year, deficits: str) -> None:
        accounts, workers, markets = year.accounts, year.labour.workers, structure.markets
        sales = accounts.value_added / structure.value_added_share
        self.gdp = accounts.value_added.sum(axis=1)
        self.wages = markets.total(structure.labour_share * sales)
        self.profit = markets.total(structure.capital_share * sales)
        land = markets.total(structure.land_share * sales)
        wages, profit = map(markets.by_region_total, (self.wages, self.profit))
        _require(self.wages > 0, structure, "has workers but no value added")

        # Workers and owners split a deficit as they do the world's income, so both pools net out.
        invested = accounts.deficit if deficits == "portfolio" else np.zeros_like(wages)
        owners = profit.sum() / (profit + wages).sum() * invested
        saved = {"workers_saving": (owners - invested) / wages}
        saved["owners_saving"] = -ratio(owners, profit)
        self.transfers: dict[str, Any] = {
            "given": {"deficit": accounts.deficit},
            "balanced": {},
            "ratio": {"deficit_ratio": accounts.deficit / self.gdp},
            "portfolio": saved,
        }[deficits]
        if deficits == "portfolio" and not year.labour.counted.all():
            raise InputError(
                "The global portfolio pays each worker alike. Give every region's employment."
            )
        shared = accounts.duties + (accounts.deficit - invested)
        kept = {name: 1 - rate[markets.region] for name, rate in saved.items()}
        self.each_worker = kept["workers_saving"] * self.wages / workers
        self.each_worker += (shared / markets.by_region_total(workers))[markets.region]
        _require(self.each_worker > 0, structure, "lends abroad more than its workers earn")
        self.income = self.each_worker * workers + kept["owners_saving"] * self.profit + land
        self.income /= 1 - structure.housing_share
        self.rent = land + structure.housing_share * self.income


def _require(good: Any, structure: Economy, complaint: str) -> None:
    if bad := where(~good, structure.markets.names):
        raise InputError(f"In the data, {bad[0]} {complaint}. Merge it with another.")


def _cost(structure: Economy, price: Floats, *rents: Floats) -> Floats:
    logs = structure.cost_constant + np.einsum("nkj,nk->nj", structure.input_share, np.log(price))
    shares = structure.labour_share, structure.capital_share, structure.land_share
    for share, rent in zip(shares, rents, strict=True):
        logs = logs + share * np.log(rent)[structure.markets.of_cell]
    return np.exp(logs)


def _trade(structure: Economy, year: Year, cost: Floats, price: Floats) -> dict[str, Any]:
    shares, taxed = year.accounts.trade_shares, 1 + year.accounts.tariff
    elasticity, is_open = structure.trade_elasticity, shares > 0
    if structure.in_changes:
        return {"trade_weight": shares * taxed**elasticity}
    relative = np.where(is_open, shares, 1) ** (-1 / elasticity)
    productivity = cost / (price * np.einsum("nnj->nj", relative))
    costs = relative * price[:, None, :] * productivity / (cost * taxed)
    return {
        "productivity": productivity,
        "trade_weight": is_open,
        "trade_cost": np.where(is_open, costs, 1),
    }


def _migration(
    structure: Economy, odds: Floats, real_income: Floats, premium: Floats
) -> dict[str, Any]:
    elasticity, is_open = structure.migration_elasticity, odds > 0
    gain = real_income[:, None] / (real_income * premium)
    np.fill_diagonal(gain, 1)
    if structure.in_changes:
        return {"migration_weight": odds / gain**elasticity}
    costs = gain * np.where(is_open, odds, 1) ** (-1 / elasticity)
    return {"migration_weight": is_open, "mobility_cost": np.where(is_open, costs, 1)}


def _demand(
    structure: Economy, year: Year, price: Floats, income: Floats, first: Economy | None
) -> tuple[Floats, Floats]:
    """Tastes and the price of goods, by market."""
    region, power = structure.markets.region, 1 - structure.substitution
    spent = np.log((1 - structure.housing_share) * income)[:, None]

    def share_over_taste(log_index: Floats) -> Floats:
        goods = (spent - log_index[:, None]) * (structure.income_elasticity - 1)
        return np.exp(power * (np.log(price) - log_index[:, None] + goods))

    mean_log_price = (structure.final_share[region] * np.log(price)).sum(axis=1)
    index = structure.price_constant[region] + mean_log_price
    if not power:
        return structure.taste, np.exp(index)
    if first is None:
        return year.accounts.final_shares[region] / share_over_taste(index), np.exp(index)
    index = newton(
        lambda x: np.log((first.taste * share_over_taste(x)).sum(axis=1)), index, tol=1e-12
    )
    return first.taste, np.exp(index)
