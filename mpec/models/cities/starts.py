"""Starting values for the cities model, scaled to an economy and to its targets.

The paper's estimates suit 279 cities, none with 3% of the people, and costs between 1 and 2. Here
each is set to give the one quantity that it governs a plausible size, while everyone is still in
their initial city, or in the one where they were observed. Trade comes first, since real wages are
the unit of tastes, of moving costs and of congestion. The equilibrium of trade is iterated roughly
in NumPy, and is only a start.
"""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from mpec.arrays import Floats
from mpec.equilibrium.model import Model, assign
from mpec.equilibrium.names import flatten, spread
from mpec.models.cities.economy import (
    MAY_BE_ZERO,
    MIGRATION_ELASTICITY,
    OPERATING_SHARE,
    SCALARS,
    WORLD,
    Economy,
    check_values,
    scalars,
)
from mpec.models.cities.equations import multipliers
from mpec.models.cities.model import FIRM_CITIES, FIRMS_UNIT

PAPER = {name: declared.default for name, declared in (SCALARS | WORLD).items()}
ZEROS = {*MAY_BE_ZERO, *(name for name, declared in SCALARS.items() if declared.bounds)}
# The paper's data, for a run that lacks these targets.
USUAL = {"internal_trade": 0.625, "openness": 0.594, "stay_rate": 0.881}
# The moment that each parameter of trade is set by, and roughly its elasticity in that parameter.
# Too large an elasticity only slows the iteration, where too small a one would overshoot.
# Purchases are those of cities from any other place, as a share of income.
GOVERNS = {
    "trade_cost": ("purchases", -6.0),
    "border_cost": ("openness", -6.0),
    "world_efficiency": ("world_size", 1.5),
    "entry_cost": ("firms", -2.0),
}
# Utilities differ by at most this many taste scales, so that no city empties.
WIDEST_GAP = 3.0
# Congestion takes this share of the largest city's real wage, and at most one taste scale.
CROWDING = 0.15
# At the paper's elasticity only the largest of a few regions is congested, which hides ρ from φ.
CONGESTION_ELASTICITY = 1.0
# A target is at most this share of what free movement gives, which no positive cost attains.
MOST_MOBILITY = 0.9
FEWEST_MOVERS = 1e-4
# The paper's values stand if every scaled one is within this factor of them.
NEAR = 2.0
# Of the iteration, in logs. Parameters move only while the equilibrium is within `SETTLED`.
MOST_ITERATIONS, TOLERANCE, SETTLED, LONGEST_STEP = 2000, 1e-4, 0.02, 1.0


def starting_values(
    economy: Economy,
    targets: Mapping[str, Any] | None = None,
    given: Mapping[str, Any] | None = None,
) -> dict[str, float]:
    """Starting values that suit an economy, for the `start` of `mpec.estimate`.

    Args:
        economy: The data of the model.
        targets: The moments to match, by name.
        given: Parameters that are fixed, or have a start already. The others are scaled to them.

    Returns:
        Values by name, for the parameters whose default does not suit.
    """
    return _scaled(economy, flatten(given or {}), flatten({} if targets is None else targets))[0]


def start_model(
    model: Model, economy: Economy, given: Mapping[str, float], targets: Mapping[str, float]
) -> dict[str, float]:
    """The `starting_values`, with the unknowns of the `model` put where those lead."""
    values, unknowns = _scaled(economy, given, targets)
    for name, column in unknowns.items():
        for leaf, value in zip(model.pyomo.component(name).values(), column, strict=True):
            if not leaf.fixed and (value > 0 or leaf.lb is None) and math.isfinite(value):
                assign(leaf, float(value))
    return values


def _scaled(
    economy: Economy, given: Mapping[str, float], targets: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, Floats]]:
    """The parameters and the unknowns; neither if the paper's values suit, or no others do."""
    check_values(given)
    declared = scalars(economy)
    defaults = {name: each.default for name, each in declared.items()}
    free = {name for name, each in declared.items() if each.estimated and name not in given}
    # The engine refuses a value that the model cannot take, and says why.
    usable = (0 < x < math.inf or (x == 0 and name in ZEROS) for name, x in given.items())
    if not (free and all(usable)):
        return {}, {}
    values = PAPER | defaults | dict(given)
    with np.errstate(all="ignore"):
        unknowns, real_wage = _Trade(economy, values).fit(free, USUAL | dict(targets))
        if not np.isfinite(real_wage).all():
            return {}, {}
        unknowns |= _fit_migration(economy, values, free, real_wage, targets)
    scaled = {name: float(values[name]) for name in declared if name in free}
    if not all(0 < value < math.inf for value in scaled.values()):
        return {}, {}
    if all(1 / NEAR < value / defaults[name] < NEAR for name, value in scaled.items()):
        return {}, {}
    return {name: value for name, value in scaled.items() if value != defaults[name]}, unknowns


def _by_place(values: Mapping[str, float], family: str, places: list[str]) -> Floats:
    names = [f"{family}.{place}" for place in places]
    own = {name: value for name, value in values.items() if name.partition(".")[0] == family}
    found = spread(own, names, "parameter")
    return np.array([found.get(name, 1.0) for name in names])


class _Trade:
    """Trade among the known populations. It changes `values`, the parameters, as it fits them."""

    def __init__(self, economy: Economy, values: dict[str, float]) -> None:
        self.economy, self.values, self.count = economy, values, len(economy.cities)
        self.shares = economy.known_shares.to_numpy(float)
        self.scarcity = np.array(list(economy.scarcity().values()))
        theta, n = values["productivity_tail"], self.count
        self.k = theta / (values["substitution"] - 1)
        self.advantage = _by_place(values, "productivity", economy.places) ** theta
        costs = economy.cost_between()
        np.fill_diagonal(costs, np.inf)
        self.ease = costs**-theta * np.add.outer(self.scarcity, self.scarcity) ** (1 - self.k)
        self.nearest = costs[:n, :n].min()
        self.nearest_abroad = min(costs[n:].min(initial=np.inf), costs[:, n:].min(initial=np.inf))

    def fit(self, free: set[str], goals: Mapping[str, float]) -> tuple[dict[str, Floats], Floats]:
        """The wages, prices and backed-out productivities by name, and the cities' real wages."""
        values, theta = self.values, self.values["productivity_tail"]
        # Internal trade alone can fall with trade_cost, as the world's goods take its place.
        imports = goals["openness"] / 2 if self.economy.world else 0
        goals = {
            **goals,
            "purchases": goals.get("outside_sales", goals["internal_trade"] + imports),
        }
        moved = {
            name: rule
            for name, rule in GOVERNS.items()
            if name in free and goals.get(rule[0], 0) > 0
        }
        numeraire = self.economy.places.index(self.economy.unit_wage_place)
        wage, price = np.ones((2, len(self.scarcity)))
        wage[: self.count] = self.economy.known_wages
        is_observed = self.economy.observed_wage is not None
        self._keep_icebergs(free)
        for _ in range(MOST_ITERATIONS):
            price_n, implied, surplus, moments = self._at(wage, price)
            raises = np.clip(
                np.log(surplus) / (2.5 * (self.k + theta)), -LONGEST_STEP, LONGEST_STEP
            )
            raises -= raises[: self.count].mean() if is_observed else raises[numeraire]
            error = max(np.abs(raises).max(), np.abs(np.log(implied / price)).max())
            if is_observed:  # A city's costs rise by a fall in its productivity instead.
                rise = values["labour_share_t"] * raises[: self.count]
                self.advantage[: self.count] *= np.exp(-theta * rise)
                raises[: self.count] = 0
            wage, price = wage * np.exp(raises), implied * np.exp(raises)
            if error < SETTLED:
                before = dict(values)
                for name, (moment, elasticity) in moved.items():
                    step = np.log(goals[moment] / moments[moment]) / elasticity
                    values[name] *= np.exp(np.clip(step, -LONGEST_STEP, LONGEST_STEP))
                if "border_cost" in moved:  # Only its product with trade_cost acts on openness.
                    values["border_cost"] *= before["trade_cost"] / values["trade_cost"]
                self._keep_icebergs(free)
                error = max([error, *(abs(np.log(values[x] / before[x])) for x in moved)])
            if not error > TOLERANCE:
                break
        alpha = values["nontradable_consumption"]
        basket = (price_n / alpha) ** alpha * (price / (1 - alpha)) ** (1 - alpha)
        found = {"wage": wage, "price_n": price_n, "price_t": price}
        if is_observed:
            found["productivity"] = self.advantage ** (1 / theta)
        return found, (wage / basket)[: self.count]

    def _keep_icebergs(self, free: set[str]) -> None:
        """No goods grow on the way, though a target may ask for more trade than that allows."""
        values = self.values
        if "trade_cost" in free:
            values["trade_cost"] = max(values["trade_cost"], 1 / self.nearest)
        if "border_cost" in free:
            least = 1 / (values["trade_cost"] * self.nearest_abroad)
            values["border_cost"] = max(values["border_cost"], least)

    def _at(self, wage: Floats, price: Floats) -> tuple[Floats, Floats, Floats, dict[str, float]]:
        """PN, the PT that is implied, exports over imports, and the moments of `GOVERNS`."""
        p, k, n, economy = SimpleNamespace(**self.values), self.k, self.count, self.economy
        epsilon, theta = p.substitution, p.productivity_tail
        persons = [economy.world.population] if economy.world else []
        abroad = p.world_efficiency * np.array(persons) / economy.national_population
        income = wage * np.append(self.shares, abroad)
        spending_n, spending_t = np.outer(multipliers(p)[:2], income)
        operating = self.values.get("operating_share", OPERATING_SHARE)
        zeta = self.values.get("fixed_cost", (k - 1) * p.entry_cost / operating)
        B = theta / (theta - epsilon + 1) * ((epsilon - 1) / epsilon) ** theta * epsilon ** (1 - k)
        level = B * self.advantage * zeta ** (1 - k) / (epsilon * k * p.entry_cost)
        at_home = self.scarcity ** (1 - k)

        # The price of non-tradables is a power of itself, and so has a closed form.
        beta, eta = p.labour_share_n, p.nontradable_input_n
        others = wage**beta * price ** ((1 - beta) * (1 - eta))
        log_price = (k + theta) * np.log(others) - np.log(level * at_home * spending_n**k)
        price_n = np.exp(log_price / (theta - (k + theta) * (1 - beta) * eta))
        cost_n = others * price_n ** ((1 - beta) * eta)
        beta, eta = p.labour_share_t, p.nontradable_input_t
        cost_t = wage**beta * (price_n**eta * price ** (1 - eta)) ** (1 - beta)

        ease = self.ease * p.trade_cost**-theta
        ease[n:] *= p.border_cost**-theta
        ease[:, n:] *= p.border_cost**-theta
        supply = level * spending_t * cost_t ** -(k + theta)
        imported = ease @ supply
        demand = spending_t / (imported + at_home * supply)
        # Sales in a market are a constant multiple of the fixed costs that its sellers pay.
        firms = (spending_n / cost_n + demand * at_home * supply / cost_t) / self.scarcity
        firms *= (k - 1) / (k * epsilon * zeta) * economy.national_population / FIRMS_UNIT
        national = income[:n].sum()
        moments = {
            "purchases": (demand * imported)[:n].sum() / national,
            "openness": 2 * (demand * imported)[n:].sum() / national,
            "world_size": income[n:].sum() / national,
            "firms": firms[np.argsort(-self.shares, kind="stable")[:FIRM_CITIES]].mean(),
        }
        implied = (spending_t**k / demand) ** (-1 / theta)
        return price_n, implied, supply * (demand @ ease) / (demand * imported), moments


def _fit_utility(shares: Floats, values: dict[str, float], free: set[str], wage: Floats) -> Floats:
    """Utility in levels at the real `wage`, after putting the `free` κ, ρ and φ in `values`."""
    if "taste_scale" in free:
        values["taste_scale"] = float(shares @ wage) / MIGRATION_ELASTICITY
    most = min(CROWDING * wage[shares.argmax()], values["taste_scale"])
    if values["congestion"] * shares.max() ** values["congestion_elasticity"] > most:
        if "congestion" in free:
            if "congestion_elasticity" in free:
                values["congestion_elasticity"] = CONGESTION_ELASTICITY
            values["congestion"] = most / shares.max() ** values["congestion_elasticity"]
        elif "congestion_elasticity" in free:
            excess = values["congestion"] / most
            values["congestion_elasticity"] = -np.log(excess) / np.log(shares.max())
    utility: Floats = wage - values["congestion"] * shares ** values["congestion_elasticity"]
    if "taste_scale" in free:
        values["taste_scale"] = max(values["taste_scale"], np.ptp(utility) / WIDEST_GAP)
    return utility


def _fit_migration(
    economy: Economy,
    values: dict[str, float],
    free: set[str],
    real_wage: Floats,
    targets: Mapping[str, float],
) -> dict[str, Floats]:
    """The stay rates and any amenities, after putting the `free` parameters in `values`."""
    shares, known = economy.initial_shares.to_numpy(float), economy.known_shares.to_numpy(float)
    n, barriers = len(shares), _by_place(values, "barrier", economy.cities)[:, None]
    costs, tolls = economy.cost_between()[:n, :n], np.zeros((n, n))
    np.fill_diagonal(costs, 0)
    if economy.log_utility:
        utility = np.log(real_wage) - values["congestion"]
        tolls += values["taste_scale"] * np.log(barriers / (n * known[:, None])) * (costs > 0)
    else:
        utility, costs = _fit_utility(known, values, free, real_wage), costs * barriers
    if economy.region is not None:
        tolls += values["regional_cost"] * economy.other_region()
    found = {}
    if economy.observed_population is not None:  # As if moving were free.
        amenity = values["taste_scale"] * np.log(known / shares) - utility
        found["amenity"] = amenity - amenity.mean()
        utility = utility + found["amenity"]

    def stay_rates(cost: float, taste: float) -> Floats:
        moving = np.where(np.isinf(costs), np.inf, cost * costs + tolls)
        return np.exp(-logsumexp((utility[:, None] - utility - moving) / taste, axis=0))

    def ratio_for(taste: float) -> float:
        """The λ̄/κ at which as many move as the targets say."""
        mobility = 1 - shares @ stay_rates(0, taste)
        movers = min(max(_movers(targets), FEWEST_MOVERS), MOST_MOBILITY * mobility)
        if not movers > 0:
            return math.nan
        # At the upper end every move has odds below movers ÷ n.
        nearest = costs[costs > 0].min()
        high = (np.ptp(utility) / taste + math.log(n / movers)) / nearest
        return float(
            brentq(lambda x: 1 - shares @ stay_rates(x * taste, taste) - movers, 0, high, rtol=1e-3)
        )

    taste = values["taste_scale"]
    if free & {"migration_cost", "taste_scale"} and (ratio := ratio_for(taste)) > 0:
        if "migration_cost" in free:
            values["migration_cost"] = taste * ratio
        else:
            values["taste_scale"] = max(taste, values["migration_cost"] / ratio)
    return found | {"stay_rate": stay_rates(values["migration_cost"], values["taste_scale"])}


def _movers(targets: Mapping[str, float]) -> float:
    """The share of people who move, by the stay rate, or else by the rates of groups and cities."""
    if "stay_rate" in targets:
        return 1 - targets["stay_rate"]
    rates = [x for name, x in targets.items() if name.startswith("inflow_rate.")]
    groups = ("stay_rate_top", "stay_rate_rest")
    rates += [1 - x for name, x in targets.items() if name.startswith(groups)]
    return float(np.mean(rates)) if rates else 1 - USUAL["stay_rate"]
