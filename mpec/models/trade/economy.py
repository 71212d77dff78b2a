"""All that the trade model takes as given, as arrays by region, sector and labour market."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.names import index_text
from mpec.errors import InputError

# σ, among a sector's varieties. It sets the unit of the sector's price, and nothing else.
VARIETY_ELASTICITY = 2.0
# Shares may miss a total of 1 by this much, for rounding.
MOST_SHARE_ERROR = 1e-9


@dataclass(frozen=True)
class Markets:
    """Labour markets, each within a region.

    Attributes:
        names: Of the markets.
        of_cell: By region and sector, the position of the market where that sector hires.
    """

    names: Sequence[str]
    of_cell: Indices

    @classmethod
    def by_region(cls, regions: Sequence[str], sectors: Sequence[str]) -> "Markets":
        """One market for each of `regions`, in which all `sectors` hire."""
        return cls(regions, np.indices((len(regions), len(sectors)))[0])

    @cached_property
    def region(self) -> Indices:
        """The position of each market's region."""
        regions = np.zeros(len(self.names), np.intp)
        regions[self.of_cell] = np.indices(self.of_cell.shape)[0]
        return regions

    def total(self, by_cell: Floats) -> Floats:
        """The sum over each market's sectors of `by_cell`, which is by region and sector."""
        return np.bincount(self.of_cell.ravel(), by_cell.ravel(), len(self.names)).astype(float)

    def by_region_total(self, by_market: Floats) -> Floats:
        """The sum of `by_market` over each region's markets."""
        return np.bincount(self.region, by_market).astype(float)


def _array(axes: str, default: float | None = None, *, positive: bool = False) -> Any:
    """A field by region (r), sector (s) or market (m). A number or a smaller array is spread."""
    about = {"axes": axes, "positive": positive}
    return field(metadata=about) if default is None else field(default=default, metadata=about)


@dataclass(frozen=True, kw_only=True, eq=False)
class Economy:
    """A trading world. Routes are (importer, exporter, sector), and moves (destination, origin).

    Attributes:
        regions, sectors: Their names.
        home: The regions of the country whose totals are reported; by default each region is a
            country, and the totals are the world's.
        markets: Labour markets; by default one for each region.
        in_changes: Prices, costs and productivities are ratios to a base year, whose trade and
            migration are in the weights. The formulas then have no constants.
        trade_elasticity, migration_elasticity: θ, by sector, and κ.
        labour_share, capital_share, land_share: Of a sector's sales.
        input_share: By region, input and user. With the three above, a user's add up to 1.
        final_share: α, of spending on goods. `housing_share` is of all spending.
        productivity: λ to the power 1/θ.
        trade_weight, migration_weight: Zero closes a route or a move. By default every route is
            open, and so is every move within `home`.
        trade_cost, mobility_cost, tariff: The first two are factors, and the last is a rate.
        capital, land: Each market's endowments.
        registered: The workers who belong to a market, wherever they work.
        efficiency, price_level: Scale a market's labour and its price index.
        substitution, income_elasticity, taste: σc, ε and α^σc of non-homothetic demand. With a
            `substitution` of 1, demand is Cobb-Douglas.
        deficit, deficit_ratio: An amount, and a share of GDP. `lender` balances the shares.
        workers_saving, owners_saving: φ, the shares of income sent to the global portfolio.
        world_gdp: The numeraire.
    """

    regions: Sequence[str]
    sectors: Sequence[str]
    home: Sequence[str] = ()
    markets: Markets = None  # type: ignore[assignment]
    in_changes: bool = False

    trade_elasticity: Floats = _array("s", 4.0, positive=True)
    labour_share: Floats = _array("rs")
    capital_share: Floats = _array("rs", 0.0)
    land_share: Floats = _array("rs", 0.0)
    input_share: Floats = _array("rss")
    productivity: Floats = _array("rs", 1.0, positive=True)

    trade_weight: Floats = _array("rrs", 1.0)
    trade_cost: Floats = _array("rrs", 1.0, positive=True)
    tariff: Floats = _array("rrs", 0.0)

    final_share: Floats = _array("rs")
    housing_share: float = 0.0
    substitution: float = 1.0
    income_elasticity: Floats = _array("s", 1.0, positive=True)
    taste: Floats = _array("ms", np.nan)

    migration_elasticity: float = 1.5
    migration_weight: Floats = _array("mm", np.nan)
    mobility_cost: Floats = _array("mm", 1.0, positive=True)
    registered: Floats = _array("m", 1.0, positive=True)
    efficiency: Floats = _array("m", 1.0, positive=True)
    price_level: Floats = _array("m", 1.0, positive=True)
    capital: Floats = _array("m", 1.0, positive=True)
    land: Floats = _array("m", 1.0, positive=True)

    deficit: Floats = _array("r", 0.0)
    deficit_ratio: Floats = _array("r", 0.0)
    lender: str | None = None
    workers_saving: Floats = _array("r", 0.0)
    owners_saving: Floats = _array("r", 0.0)
    world_gdp: float = 1.0

    def __post_init__(self) -> None:
        self._set("markets", self.markets or Markets.by_region(self.regions, self.sectors))
        for each in fields(self):
            if each.metadata:
                self._spread(each.name, each.metadata["axes"], each.metadata["positive"])
        if np.isnan(self.taste).all():
            self._set("taste", self.final_share[self.markets.region] ** self.substitution)
        if np.isnan(self.migration_weight).all():
            region = self.markets.region
            self._set("migration_weight", 1.0 * self.same_country[np.ix_(region, region)])
        costs = self.value_added_share + self.input_share.sum(axis=1)
        self._require(np.abs(costs - 1) < MOST_SHARE_ERROR, "rs", "cost shares do not add up to 1")
        spent, met = self.final_share.sum(axis=1), self.available | ~self.buys
        self._require(np.abs(spent - 1) < MOST_SHARE_ERROR, "r", "final shares do not add up to 1")
        self._require(met, "rs", "good is needed, but every route is closed")
        hires = self.markets.total(self.labour_share * self.sells) > 0
        self._require(hires, "m", "workers have no employer")

    def names(self, axes: str) -> list[Sequence[str]]:
        """The names along each of `axes`, a string of r (regions), s (sectors) and m (markets)."""
        return [{"r": self.regions, "s": self.sectors, "m": self.markets.names}[x] for x in axes]

    def by_name(self, name: str) -> dict[Any, float]:
        """The cells of the array `name`, by their keys."""
        return keyed(getattr(self, name), *self.names(AXES[name]))

    @property
    def value_added_share(self) -> Floats:
        return self.labour_share + self.capital_share + self.land_share

    @cached_property
    def at_home(self) -> Flags:
        return np.isin(self.regions, self.home)

    @cached_property
    def same_country(self) -> Flags:
        return np.outer(self.at_home, self.at_home) | np.eye(len(self.regions), dtype=bool)

    @cached_property
    def available(self) -> Flags:
        """The goods that reach each region."""
        return self.trade_weight.sum(axis=1) > 0

    @cached_property
    def buys(self) -> Flags:
        """The goods that households want, or producers need who have buyers of their own."""
        buys = self.final_share > 0
        while True:
            more = buys | ((self.input_share != 0) & self._sellers(buys)[:, None, :]).any(axis=2)
            if (more == buys).all():
                return buys
            buys = more

    @cached_property
    def sells(self) -> Flags:
        return self._sellers(self.buys)

    @cached_property
    def pays_capital(self) -> Flags:
        return self.markets.total(self.capital_share * self.sells) > 0

    @cached_property
    def pays_land(self) -> Flags:
        return self.markets.total(self.land_share * self.sells) + self.housing_share > 0

    @property
    def cost_constant(self) -> Floats:
        """log(Υ A), by region and sector."""
        if self.in_changes:
            return np.zeros_like(self.labour_share)
        factors = np.stack([self.labour_share, self.capital_share, self.land_share], axis=1)
        shares = np.concatenate([factors, self.input_share], axis=1)
        power = 1 - VARIETY_ELASTICITY
        return gammaln(1 + power / self.trade_elasticity) / power - _entropy(shares, axis=1)

    @property
    def price_constant(self) -> Floats:
        """The logarithm of the constant in each region's Cobb-Douglas price of goods."""
        entropy = _entropy(self.final_share, axis=1)
        return np.zeros_like(entropy) if self.in_changes else -entropy

    def _sellers(self, buys: Flags) -> Flags:
        return (self.trade_weight * buys[:, None, :]).sum(axis=0) > 0

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _spread(self, name: str, axes: str, positive: bool) -> None:
        shape = tuple(map(len, self.names(axes)))
        try:
            self._set(name, np.broadcast_to(np.asarray(getattr(self, name), float), shape))
        except ValueError:
            raise InputError(f"The economy's {name} must fit the shape {shape}.") from None
        if positive:
            values = getattr(self, name)
            self._require((values > 0) & (values < np.inf), axes, f"{name} is no positive number")

    def _require(self, good: Flags, axes: str, complaint: str) -> None:
        if bad := where(~good, *self.names(axes)):
            place = bad[0] if isinstance(bad[0], str) else ", ".join(bad[0])
            raise InputError(f"At {place}, the {complaint}. Correct the economy's data there.")


AXES = {each.name: each.metadata["axes"] for each in fields(Economy) if each.metadata}


def keyed(values: Any, *names: Sequence[str]) -> dict[Any, Any]:
    """An array as Pyomo takes it, with a list of names for each axis."""
    keys = names[0] if len(names) == 1 else product(*names)
    return dict(zip(keys, np.ravel(values).tolist(), strict=True))


def framed(columns: Mapping[str, Floats], **axes: Sequence[str]) -> pd.DataFrame:
    """Arrays with these `axes` as a table, with a row for each cell."""
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, cells)


def where(flags: Flags, *names: Sequence[str]) -> list[Any]:
    """The keys of the cells that are flagged."""
    return [key for key, flag in keyed(flags, *names).items() if flag]


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """The ratio `top / bottom`, or `otherwise` where there is nothing to divide by."""
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1), otherwise)


def entries(economy: Economy, name: str, values: Floats, chosen: Flags) -> dict[str, float]:
    """Some of an array's cells, by the names that a `Change` takes."""
    chosen = np.broadcast_to(chosen, values.shape)
    keys = where(chosen, *economy.names(AXES[name]))
    return {
        f"{name}.{index_text(key)}": x for key, x in zip(keys, values[chosen].tolist(), strict=True)
    }


def _entropy(shares: Floats, axis: int) -> Floats:
    return xlogy(shares, np.abs(shares)).sum(axis=axis)
