"""The data and the parameters of the cities model.

An economy says who lives where, and how far apart the places are. The parameters' defaults are the
paper's (Tables 2 and 4). A lever is a parameter that only experiments move.
"""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.names import flatten
from mpec.errors import InputError, listing, suggestion
from mpec.study.places import require_connected


@dataclass(frozen=True)
class World:
    """The rest of the world, by `id` and `population`: it trades, but nobody moves there."""

    id: str
    population: float


@dataclass(frozen=True)
class Economy:
    """The data of the cities model.

    Args:
        population: Each city's initial population in persons, indexed by its id.
        costs: The geographic cost T, with destinations as rows and origins as columns. It covers
            the world too, if there is one. Its diagonal is not used, and `inf` closes a route.
        numeraire: The place whose wage is 1; by default the largest city.
        world: The rest of the world, if the country trades with it.
        entrepreneur_share: By city. Fixed costs are in proportion to its inverse.
        observed_population: Each city's final population in persons, from which its amenity is
            backed out. The initial populations are scaled to the same total.
        observed_wage: Each city's wage in any unit, from which its productivity is backed out.
        region: Each city's label, such as its province. A move between two pays `regional_cost`.
        log_utility: Whether utility is in the logarithm of real income, and not in its level.
    """

    population: pd.Series
    costs: pd.DataFrame
    numeraire: str | None = None
    world: World | None = None
    entrepreneur_share: pd.Series | None = None
    _: KW_ONLY
    observed_population: pd.Series | None = None
    observed_wage: pd.Series | None = None
    region: pd.Series | None = None
    log_utility: bool = False

    def __post_init__(self) -> None:
        places = pd.Index(self.places)
        if len(self.cities) < 2:
            raise InputError("The cities model needs at least two cities. Add another.")
        if places.has_duplicates:
            twice = listing(places[places.duplicated()])
            raise InputError(f"The place {twice} is listed twice. Give each its own id.")
        if self.numeraire is not None and self.numeraire not in places:
            raise InputError(
                f"The numeraire '{self.numeraire}' is not a place. "
                f"{suggestion(self.numeraire, places)}"
            )
        _require_positive("population", self.population)
        if self.world:
            _require_positive("population", pd.Series({self.world.id: self.world.population}))
        for name in ("entrepreneur_share", "observed_population", "observed_wage"):
            if (values := getattr(self, name)) is not None:
                _require_positive(name.replace("_", " "), values.reindex(self.cities))
        if self.region is not None and (absent := self.region.reindex(self.cities).isna()).any():
            raise InputError(f"{listing(absent.index[absent])} has no region. Give each city one.")
        if self.observed_wage is not None and self.unit_wage_place not in self.cities:
            raise InputError(
                f"The numeraire is {self.numeraire}, whose wage is not observed. Choose a city."
            )
        costs = self.cost_between()
        if not (costs > 0).all():
            row, column = np.argwhere(~(costs > 0))[0]
            raise InputError(
                f"The cost from {places[column]} to {places[row]} is {costs[row, column]:g}. The "
                "cities model needs a positive cost between every two places, or inf for a route "
                "that is closed."
            )
        require_connected(pd.DataFrame(costs, places, places))

    @property
    def cities(self) -> list[str]:
        """The cities' ids."""
        return list(self.population.index)

    @property
    def places(self) -> list[str]:
        """The cities' ids, and then the world's."""
        return self.cities + ([self.world.id] if self.world else [])

    @property
    def national_population(self) -> float:
        """The persons in all the cities."""
        observed = self.observed_population
        return float((self.population if observed is None else observed[self.cities]).sum())

    @property
    def initial_shares(self) -> pd.Series:
        """Each city's share of the nation before anybody moves."""
        return self.population / self.population.sum()

    @property
    def known_shares(self) -> pd.Series:
        """Each city's share of the nation as it was last seen: observed, or else initial."""
        observed = self.observed_population
        if observed is None:
            return self.initial_shares
        return observed[self.cities] / self.national_population

    @property
    def known_wages(self) -> pd.Series:
        """Each city's wage in units of the numeraire's: observed, or else 1."""
        if (observed := self.observed_wage) is None:
            return pd.Series(1.0, self.cities)
        return observed[self.cities] / observed[self.unit_wage_place]

    @property
    def unit_wage_place(self) -> str:
        """The place whose wage is 1."""
        return self.population.idxmax() if self.numeraire is None else self.numeraire

    def cost_between(self) -> np.typing.NDArray[np.float64]:
        """T[destination, origin] in the order of `places`, with ones on the diagonal."""
        costs = self.costs.reindex(index=self.places, columns=self.places).to_numpy(
            float, copy=True
        )
        np.fill_diagonal(costs, 1)
        return costs

    def other_region(self) -> np.typing.NDArray[np.bool_]:
        """Whether each two cities lie in different regions."""
        assert self.region is not None
        codes = pd.factorize(self.region[self.cities])[0]
        return np.not_equal.outer(codes, codes)

    def scarcity(self) -> dict[str, float]:
        """g: the inverse of the share of entrepreneurs, scaled to a mean of 1 over the cities."""
        scarcity = dict.fromkeys(self.places, 1.0)
        if self.entrepreneur_share is not None:
            inverse = 1 / self.entrepreneur_share[self.cities]
            scarcity |= (inverse / inverse.mean()).to_dict()
        return scarcity


def _require_positive(what: str, values: pd.Series) -> None:
    if len(wrong := values[~(np.isfinite(values) & (values > 0))]):
        place, value = wrong.index[0], wrong.iloc[0]
        raise InputError(f"The {what} of {place} is {value:g}. It must be a positive number.")


SHARE = (0.0, 1.0)


class Declared(NamedTuple):
    """A scalar parameter: its symbol, the paper's value, and whether the paper estimates it."""

    symbol: str
    default: float
    estimated: bool = False
    # Without bounds a parameter is positive, and is searched in logs.
    bounds: tuple[float, float | None] | None = None


SCALARS = {
    "substitution": Declared("ε", 6.0, bounds=(1.0, None)),
    "productivity_tail": Declared("θ", 5.3),
    "labour_share_n": Declared("βN", 0.47, bounds=SHARE),
    "labour_share_t": Declared("βT", 0.33, bounds=SHARE),
    "nontradable_input_n": Declared("ηN", 0.42, bounds=SHARE),
    "nontradable_input_t": Declared("ηT", 0.22, bounds=SHARE),
    "nontradable_consumption": Declared("α", 0.61, bounds=SHARE),
    "taste_scale": Declared("κ", 0.00214, estimated=True),
    "migration_cost": Declared("λ̄", 0.014373, estimated=True),
    "trade_cost": Declared("τ̄", 2.135, estimated=True),
    "entry_cost": Declared("fe", 2.78, estimated=True),
    "congestion": Declared("ρ", 193.977, estimated=True),
    # In levels, so that log congestion, log ρ + φ log L, is linear in what is searched.
    "congestion_elasticity": Declared("φ", 3.472, estimated=True, bounds=(0.0, None)),
}
WORLD = {
    "border_cost": Declared("τrow", 0.098, estimated=True),
    "world_efficiency": Declared("A", 0.121, estimated=True),
}
# The symbols of those that the model has only if they are given.
OPTIONAL = {"fixed_cost": "ζ", "operating_share": "s", "mean_barrier": "δ̄"}
# Of the non-tradable entrants, unless the run gives it, or the fixed cost that decides it.
OPERATING_SHARE = 0.5
# Tombe and Zhu's (2019) elasticity of moves to real income, and their share of housing in spending.
MIGRATION_ELASTICITY, HOUSING_SHARE = 1.5, 0.13
_PAPERS_RATIO = SCALARS["migration_cost"].default / SCALARS["taste_scale"].default
# With utility in logs, κ is the inverse of that elasticity, and ρφ is that of congestion to size.
IN_LOGS = {
    "taste_scale": 1 / MIGRATION_ELASTICITY,
    "migration_cost": _PAPERS_RATIO / MIGRATION_ELASTICITY,
    "congestion": HOUSING_SHARE / SCALARS["congestion_elasticity"].default,
}
# The model is well defined with these switched off, though zero has no logarithm.
MAY_BE_ZERO = ("migration_cost", "regional_cost", "congestion")


def scalars(economy: Economy) -> dict[str, Declared]:
    """The scalar parameters that every model of this `economy` has."""
    declared = SCALARS | (WORLD if economy.world else {})
    if economy.log_utility:
        declared |= {name: declared[name]._replace(default=x) for name, x in IN_LOGS.items()}
    if economy.region is not None:
        declared["regional_cost"] = Declared("λr", declared["taste_scale"].default, estimated=True)
    return declared


def declare_parameters(m: Any, given: Mapping[str, Any], economy: Economy) -> list[Any]:
    """Add the parameters to `m` as Vars, fixed unless the paper estimates them, and list them.

    What is backed out of the `economy`'s observations is added too, but is no parameter.
    """
    given, declared = flatten(given), scalars(economy)
    declared |= {name: Declared(OPTIONAL[name], given[name]) for name in OPTIONAL if name in given}
    for name, (symbol, default, estimated, bounds) in declared.items():
        if name in MAY_BE_ZERO and given.get(name) == 0:
            bounds = (0.0, None)
        domain = pyo.Reals if bounds else pyo.PositiveReals
        m.add_component(name, pyo.Var(within=domain, bounds=bounds, doc=symbol))
        m.component(name).set_value(default, skip_validation=True)
        m.component(name).fixed = not estimated

    m.barrier = pyo.Var(m.cities, within=pyo.PositiveReals, initialize=1.0, doc="δ")
    for city, barrier in m.barrier.items():
        barrier.fixed = f"barrier.{city}" not in given and "barrier" not in given
    if "mean_barrier" in given:
        # Only λ̄ δ matters, so estimating λ̄ and every δ takes a normalisation.
        mean_log = sum(map(pyo.log, m.barrier.values())) / len(m.cities)
        m.barrier_level = pyo.Constraint(expr=mean_log == pyo.log(m.mean_barrier))
    m.productivity = pyo.Var(m.places, within=pyo.PositiveReals, initialize=1.0, doc="b")
    stated = given.keys() & {"productivity", *(f"productivity.{city}" for city in m.cities)}
    if stated and economy.observed_wage is not None:
        raise InputError(f"{min(stated)} is backed out of observed_wage. Leave one of the two out.")
    known = list(m.places if economy.observed_wage is None else m.abroad)
    fundamentals = [m.productivity[place] for place in known]
    if economy.observed_population is not None:
        m.amenity = pyo.Var(m.cities, initialize=0.0, doc="a")
    for each in fundamentals:
        each.fix()
    return [*map(m.component, declared), m.barrier, *fundamentals]


def declare_levers(m: Any, levers: Collection[str], economy: Economy) -> list[Any]:
    """Add the `levers` to `m`, and return those that are parameters. They change nothing yet."""
    if "quota" in levers:
        m.gate = pyo.Var(m.cities, within=pyo.PositiveReals, initialize=1.0, doc="A factor on δ")
        m.no_quota = pyo.Constraint(m.cities, rule=lambda m, i: pyo.log(m.gate[i]) == 0)
    marked = []
    if "mobility" in levers:
        m.mobility = pyo.Var(bounds=(0, None), initialize=1.0, doc="A factor on the odds of a move")
        marked.append(m.mobility)
    if "entry" in levers:
        m.dividend_share = pyo.Var(bounds=SHARE, initialize=1.0, doc="Of net profits, to residents")
        marked.append(m.dividend_share)
    if "size" in levers:  # As a parameter, it keeps the baseline's value on other data.
        m.labour_unit = pyo.Var(within=pyo.PositiveReals, doc="The persons in a unit of labour")
        m.labour_unit.set_value(economy.national_population)
        marked.append(m.labour_unit)
    for lever in marked:
        lever.fix()
    return marked


def check_values(given: Mapping[str, float]) -> None:
    """Refuse values at which the closed forms do not exist."""
    values = {name: declared.default for name, declared in SCALARS.items()} | dict(given)
    epsilon, theta = values["substitution"], values["productivity_tail"]
    if epsilon <= 1:
        raise InputError(f"substitution (ε) is {epsilon:g}, but must be above 1.")
    if theta <= epsilon - 1:
        raise InputError(
            f"productivity_tail (θ = {theta:g}) must be above substitution − 1 (ε − 1 = "
            f"{epsilon - 1:g}), or average sales are infinite. Raise θ or lower ε."
        )
    if "fixed_cost" in values and "operating_share" in values:
        raise InputError("fixed_cost and operating_share each decide the other. Keep one.")
    if values.get("operating_share", 0) > 1:
        raise InputError("operating_share is above 1, but is the share of entrants that operate.")
    for name in ("labour_share_n", "labour_share_t"):
        if values[name] == 0:
            raise InputError(f"{name} is 0, but must be above 0: all production uses labour.")
    if values["nontradable_consumption"] in SHARE:
        raise InputError("nontradable_consumption (α) must lie strictly between 0 and 1.")
