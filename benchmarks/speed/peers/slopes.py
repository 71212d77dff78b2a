"""The Jacobians of the equilibrium conditions and of the moments, by hand.

Columns are the unknowns, then the logs of all the parameters. `d.x` is the Jacobian of log x, with
a row for each place.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from benchmarks.speed.peers import algebra
from benchmarks.speed.peers.algebra import FIRM_CITIES, THETA, Country, Local
from benchmarks.speed.peers.equilibrium import State
from benchmarks.speed.problems import SCALARS


def residuals(state: State) -> np.ndarray:
    """Price indices, trade balances and migration. The numeraire replaces the world's balance."""
    here = state.levels
    balance = np.log(here.supply * (here.demand @ state.setting.access) / state.imports)
    balance[-1] = state.unknowns[0]
    prices = np.log(state.purchases / here.spending)
    return np.concatenate([prices, balance, np.log(state.migrate())])


class Columns:
    """The Jacobians that are constant."""

    def __init__(self, country: Country) -> None:
        places, self.unknowns = country.places, 3 * country.places - 1
        unit = eye_array(self.unknowns + len(SCALARS) + country.cities, format="csr")
        self.of = {name: self.unknowns + number for number, name in enumerate(SCALARS)}
        scalar = {name: unit[[column] * places] for name, column in self.of.items()}
        self.population = unit[2 * places : self.unknowns]
        labour = vstack([self.population, scalar["world_efficiency"][:1]])
        arguments = unit[:places], unit[places : 2 * places], labour, scalar["entry_cost"]
        rows = [sum(a * x for a, x in zip(row, arguments, strict=True)) for row in algebra.SLOPES]
        self.local = Local(*map(csr_array, rows))
        self.scalar = {name: rows[:-1] for name, rows in scalar.items()}
        barrier = unit[-country.cities :]
        self.friction = barrier + self.scalar["migration_cost"] - self.scalar["taste_scale"]


class Slopes:
    """At a state whose `residuals` have been taken."""

    def __init__(self, columns: Columns, state: State) -> None:
        self.columns, self.state = columns, state
        s, p, d, here = state.setting, state.setting.p, columns.local, state.levels
        sales = here.demand[:, None] * s.access * here.supply
        self.d_imports = self._of_trade(sales / state.imports[:, None], d.supply, d.demand)
        self.d_exports = self._of_trade(sales.T / sales.sum(axis=0)[:, None], d.demand, d.supply)

        elasticity = diags_array(state.population) @ columns.scalar["congestion_elasticity"]
        d_crowding = p.congestion_elasticity * (columns.population + elasticity)
        # Utility is in levels, as it is already the log of a city's appeal.
        self.d_utility = (
            diags_array(here.real_wage[:-1] / p.taste_scale) @ d.real_wage[:-1]
            - diags_array(state.crowding / p.taste_scale)
            @ (d_crowding + columns.scalar["congestion"])
            - diags_array(state.utility) @ columns.scalar["taste_scale"]
        )
        self.choices = state.appeal[:, None] * s.ease / state.options
        self.tolls = self.choices * s.friction[:, None] * s.country.distance

    def of_residuals(self) -> np.ndarray:
        state, d, initial = self.state, self.columns.local, self.state.setting.country.initial
        imported = state.imports / state.purchases
        prices = imported[:, None] * self.d_imports
        prices += diags_array(1 - imported) @ (d.supply + d.demand) - d.spending
        balance = self.d_exports - self.d_imports
        balance[-1] = np.eye(1, balance.shape[1])
        origins = self.choices * initial / state.arrivals[:, None]
        by_utility = np.eye(len(initial)) - origins @ self.choices.T
        by_friction = origins @ self.tolls.T - np.diag(self.tolls @ initial / state.arrivals)
        migration = by_utility @ self.d_utility + by_friction @ self.columns.friction
        migration -= self.columns.population
        return np.vstack([prices, balance, migration])

    def of_moments(self, names: list[str]) -> np.ndarray:
        state, d, here = self.state, self.columns.local, self.state.levels
        country, d_population = state.setting.country, self.columns.population
        stay = state.appeal / state.options
        d_stay = (np.eye(len(stay)) - self.choices.T) @ self.d_utility
        d_stay += self.tolls.T @ self.columns.friction
        natives = stay * country.initial * np.exp(-state.population)
        d_inflow = -natives[:, None] * (d_stay - d_population)

        income, border = here.income[:-1].sum(), state.imports[-1]
        d_income = here.income[:-1] @ d.income[:-1] / income
        at_home = (here.supply * here.demand)[:-1]
        d_not_internal = at_home @ (d.supply + d.demand)[:-1] + border * self.d_imports[-1]
        d_firms = here.firms_n[FIRM_CITIES] @ d.firms_n[FIRM_CITIES]
        d_firms += here.firms_t[FIRM_CITIES] @ d.firms_t[FIRM_CITIES]

        size, rank = _centred(state.population), algebra.log_ranks(state.population)
        by_size = (2 * (size @ rank) / (size @ size) * size - _centred(rank)) / (size @ size)
        first, inflow = _centred(np.log(country.initial)), _centred(-natives)
        by_inflow = first - (first @ inflow) / (inflow @ inflow) * inflow
        by_inflow /= np.linalg.norm(first) * np.linalg.norm(inflow)
        rows = {
            "firms": d_firms / FIRM_CITIES.stop * country.nation / 1e4,
            "internal_trade": ((at_home.sum() + border) * d_income - d_not_internal) / income,
            "tail_index": by_size @ d_population,
            "stay_rate": stay * country.initial @ d_stay,
            "stay_rate_spread": _of_spread(stay) @ d_stay,
            "size_inflow_correlation": by_inflow @ d_inflow,
            "openness": 2 * border / income * (self.d_imports[-1] - d_income),
            "world_size": here.income[-1] / income * (d.income[-1].toarray() - d_income),
        }
        for name, group in country.groups.items():
            rows[f"stay_rate_{name}"] = stay[group] @ d_stay[group] / len(stay[group])
            rows[f"stay_rate_spread_{name}"] = _of_spread(stay[group]) @ d_stay[group]
        return np.array([rows[x] if x in rows else d_inflow[algebra.city_of(x)] for x in names])

    def _of_trade(self, shares: np.ndarray, partner: csr_array, own: csr_array) -> np.ndarray:
        jacobian = shares @ partner + own
        jacobian[:, self.columns.of["trade_cost"]] = -THETA
        jacobian[:, self.columns.of["border_cost"]] = -THETA * np.append(shares[:-1, -1], 1)
        return jacobian


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean()


def _of_spread(values: np.ndarray) -> np.ndarray:
    """The slopes of a standard deviation in the logs of its values."""
    return values * _centred(values) / values.std(ddof=1) / (len(values) - 1)
