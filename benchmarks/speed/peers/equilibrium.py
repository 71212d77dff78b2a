"""The cities model on NumPy arrays, and its fixed point. An iteration is four products of a matrix
and a vector.

The `unknowns` are the logs of the wages, the tradable prices and the cities' populations.
"""

from types import SimpleNamespace

import numpy as np
from scipy.sparse import csr_array

from benchmarks.speed.peers import algebra
from benchmarks.speed.peers.algebra import THETA, Country, K, Library, Local, Outcome
from benchmarks.speed.peers.anderson import Anderson
from benchmarks.speed.problems import SCALARS, Problem, Values

MOST_ITERATIONS = 1000
# Acceleration can land on an unstable equilibrium, so it waits until plain steps are this short.
ACCELERATE_BELOW = 3e-2
WAGE_SPEED = 1 / (2.5 * (K + THETA))


class Search:
    """A problem as vectors. A `guess` holds the logs of the free parameters over their starts.

    Migration cost and congestion are measured in units of the taste scale, which finds the truth
    from more starts.
    """

    def __init__(self, problem: Problem) -> None:
        self.country = Country(problem.data)
        every = [*SCALARS, *(f"barrier.{city}" for city in range(self.country.cities))]
        given, position = problem.truth | problem.start, {name: n for n, name in enumerate(every)}
        self.start = np.log([given.get(name, 1.0) for name in every])
        self.names, self.free = list(problem.start), [position[name] for name in problem.start]
        directions = np.eye(len(every))
        directions[
            [position["migration_cost"], position["congestion"]], position["taste_scale"]
        ] = 1
        self.directions = csr_array(directions[:, self.free])
        self.moments, self.targets = list(problem.targets), np.array([*problem.targets.values()])

    def setting(self, guess: np.ndarray) -> "Setting":
        return Setting(self.country, self.start + self.directions @ guess)

    def gaps(self, state: "State") -> np.ndarray:
        found = algebra.moments(Library(), self.country, state.outcome(), self.moments)
        return np.array(found) / self.targets - 1

    def values(self, guess: np.ndarray) -> Values:
        levels = np.exp(self.start + self.directions @ guess)
        return dict(zip(self.names, levels[self.free].tolist(), strict=True))


class Setting:
    """All that follows from the logs of the parameters: the scalars, then the barriers."""

    def __init__(self, country: Country, logs: np.ndarray) -> None:
        self.country, levels = country, np.exp(logs)
        self.p = p = SimpleNamespace(**dict(zip(SCALARS, levels, strict=False)))
        self.access = p.trade_cost**-THETA * country.nearness
        self.access[-1] *= p.border_cost**-THETA
        self.access[:, -1] *= p.border_cost**-THETA
        self.friction = p.migration_cost / p.taste_scale * levels[len(SCALARS) :]
        self.ease = np.exp(-self.friction[:, None] * country.distance)
        self.intercepts = algebra.INTERCEPTS + algebra.SLOPES[:, 3] * np.log(p.entry_cost)
        self.world_labour = np.log([p.world_efficiency]) + country.log_world


class State:
    """All that follows from the unknowns. Imports come from every other place."""

    def __init__(self, setting: Setting, unknowns: np.ndarray) -> None:
        self.setting, self.unknowns = setting, unknowns
        by_place = np.concatenate([unknowns, setting.world_labour]).reshape(3, -1)
        self.population = by_place[2, :-1]
        self.logs = algebra.SLOPES[:, :3] @ by_place + setting.intercepts[:, None]
        self.levels = here = Local(*np.exp(self.logs))
        self.imports = here.demand * (setting.access @ here.supply)
        self.purchases = self.imports + here.demand * here.supply

    def migrate(self) -> np.ndarray:
        """The populations that people would choose, over those of the state."""
        s, p = self.setting, self.setting.p
        self.crowding = p.congestion * np.exp(p.congestion_elasticity * self.population)
        self.utility = (self.levels.real_wage[:-1] - self.crowding) / p.taste_scale
        self.appeal = np.exp(self.utility - self.utility.max())
        self.options = self.appeal @ s.ease
        self.arrivals = self.appeal * (s.ease @ (s.country.initial / self.options))
        return self.arrivals * np.exp(-self.population)

    def market_step(self) -> np.ndarray:
        """Wages rise with the trade surplus. The first city's is the numeraire."""
        here = self.levels
        # Trade is taken at the price indices that supply implies, or open economies diverge.
        repriced = here.spending / self.purchases
        exports = here.supply * ((repriced * here.demand) @ self.setting.access)
        wage = WAGE_SPEED * np.log(exports / (repriced * self.imports))
        wage -= wage[0] + self.unknowns[0]
        return np.concatenate([wage, wage + np.log(repriced) / THETA])

    def outcome(self) -> Outcome:
        """After `migrate`."""
        stay_rate, ranks = np.log(self.appeal / self.options), algebra.log_ranks(self.population)
        return Outcome(Local(*self.logs), self.population, stay_rate, self.imports[-1], ranks)


def at_data(country: Country) -> np.ndarray:
    return np.append(np.zeros(2 * country.places), np.log(country.initial))


def solve(setting: Setting, start: np.ndarray | None = None, tolerance: float = 1e-12) -> State:
    """The equilibrium near `start`, or else the one that migration reaches from the data."""
    if start is None:
        start = _iterate(setting, at_data(setting.country), 0, 1e-3).unknowns
    try:
        return _iterate(setting, start, 0.5, tolerance)
    except ArithmeticError:
        return _iterate(setting, start, 0.1, tolerance)


@np.errstate(all="ignore")
def _iterate(setting: Setting, unknowns: np.ndarray, speed: float, tolerance: float) -> State:
    anderson, before = Anderson(len(unknowns)), np.zeros(setting.country.cities)
    for _ in range(MOST_ITERATIONS):
        state = State(setting, unknowns)
        moves = np.log1p(speed * (state.migrate() - 1))
        step = np.concatenate([state.market_step(), moves])
        size = np.abs(step).max()
        if size <= tolerance:
            return state
        if not np.isfinite(size):
            break
        if size < ACCELERATE_BELOW:
            unknowns = anderson.next(unknowns, step)
            continue
        if moves @ before < -0.9 * (before @ before):
            speed /= 2
        unknowns, before = unknowns + step, moves
        anderson.forget()
    raise ArithmeticError("The fixed point did not converge.")
