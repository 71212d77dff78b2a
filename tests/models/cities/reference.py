"""The cities model in plain NumPy, sharing no code with mpec: a check and a benchmark.

    data = Data(population, costs)                  # persons; T[destination, origin]
    state = solve(data, Parameters(trade_cost=2.0))
    state = solve(data, Parameters(trade_cost=2.1), start=state)    # a warm start
    state.population, state.wage, moments(data, state), leading_eigenvalue(data, state)

With `world_population`, the rest of the world is the last row and column of `costs`.
Populations in a state are shares of the national total. `solve` raises `ArithmeticError` if it
does not converge. Where there are several equilibria, it takes a low `migration_speed`, such as
0.02, to end where gradual migration does.
"""

from dataclasses import dataclass

import numpy as np

MOST_ITERATIONS = 5000
# Acceleration can land on an unstable equilibrium, so it waits until plain steps are this short.
ACCELERATE_BELOW = 1e-3
MEMORY = 12
# Migration slows down when a step undoes this much of the one before.
OVERSHOOT = 0.9


@dataclass(frozen=True)
class Data:
    population: np.ndarray
    costs: np.ndarray
    world_population: float | None = None
    entrepreneur_share: np.ndarray | None = None
    numeraire: int = 0
    region: np.ndarray | None = None
    # With these sizes, in any unit, utility is in logs.
    known_population: np.ndarray | None = None


@dataclass(frozen=True)
class Parameters:
    """The paper's values. `barrier` may be an array by city, and `productivity` one by place."""

    substitution: float = 6.0
    productivity_tail: float = 5.3
    labour_share_n: float = 0.47
    labour_share_t: float = 0.33
    nontradable_input_n: float = 0.42
    nontradable_input_t: float = 0.22
    nontradable_consumption: float = 0.61
    fixed_cost: float | None = None
    taste_scale: float = 0.00214
    migration_cost: float = 0.014373
    trade_cost: float = 2.135
    border_cost: float = 0.098
    entry_cost: float = 2.78
    congestion: float = 193.977
    congestion_elasticity: float = 3.472
    world_efficiency: float = 0.121
    barrier: float | np.ndarray = 1.0
    productivity: float | np.ndarray = 1.0
    amenity: float | np.ndarray = 0.0
    regional_cost: float = 0.0


class Setting:
    """All that depends on the data and the parameters alone."""

    def __init__(self, data, p):
        self.p, self.numeraire = p, data.numeraire
        self.cities, self.places = cities, places = len(data.population), len(data.costs)
        self.initial = data.population / data.population.sum()
        abroad = [] if data.world_population is None else [data.world_population]
        self.foreign_labour = p.world_efficiency * np.array(abroad) / data.population.sum()

        eps, theta = p.substitution, p.productivity_tail
        self.k = k = theta / (eps - 1)
        self.B = theta / (theta - eps + 1) * ((eps - 1) / eps) ** theta * eps ** (1 - k)
        self.entry = (eps - 1) / (eps * theta * p.entry_cost)
        self.advantage = p.productivity**theta
        inputs = 1 - np.array([p.labour_share_n, p.labour_share_t])
        eta = np.array([p.nontradable_input_n, p.nontradable_input_t])
        final = [p.nontradable_consumption, 1 - p.nontradable_consumption]
        self.spending = np.linalg.solve(np.eye(2) - inputs * np.array([eta, 1 - eta]), final)

        zeta = p.fixed_cost or 2 * (theta - eps + 1) / (eps - 1) * p.entry_cost
        self.fixed = np.full(places, float(zeta))
        if data.entrepreneur_share is not None:
            self.fixed[:cities] /= data.entrepreneur_share * np.mean(1 / data.entrepreneur_share)
        iceberg = p.trade_cost * data.costs
        iceberg[cities:] *= p.border_cost
        iceberg[:, cities:] *= p.border_cost
        np.fill_diagonal(iceberg, 1)
        self.access = iceberg**-theta * np.add.outer(self.fixed, self.fixed) ** (1 - k)
        np.fill_diagonal(self.access, 0)
        self.home_access = self.fixed ** (1 - k)

        moving, barrier = p.migration_cost * data.costs[:cities, :cities], np.reshape(p.barrier, -1)
        if (known := data.known_population) is None:
            self.known, self.ease = None, np.exp(-moving * barrier[:, None] / p.taste_scale)
        else:
            self.known = known / known.sum()
            self.ease = np.exp(-moving / p.taste_scale) * (known / known.mean() / barrier)[:, None]
        if data.region is not None:
            self.ease[data.region[:, None] != data.region] *= np.exp(
                -p.regional_cost / p.taste_scale
            )
        np.fill_diagonal(self.ease, 1)


class State:
    """All that follows from `logs`: of the wages, the tradable prices and the populations."""

    def __init__(self, s, logs):
        p, k, theta = s.p, s.k, s.p.productivity_tail
        self.setting, self.logs = s, logs
        self.wage, self.price_t, self.population = np.split(np.exp(logs), [s.places, 2 * s.places])
        self.income = self.wage * np.append(self.population, s.foreign_labour)
        self.spending_n, self.spending_t = np.outer(s.spending, self.income)

        # With free entry, the non-tradable price index is a power of itself, and can be isolated.
        beta, eta = p.labour_share_n, p.nontradable_input_n
        other_inputs = self.wage**beta * self.price_t ** ((1 - beta) * (1 - eta))
        size = s.B * s.entry * s.advantage * s.home_access * self.spending_n**k
        power = 1 / (theta - (k + theta) * (1 - beta) * eta)
        self.price_n = (other_inputs ** (k + theta) / size) ** power
        self.cost_n = other_inputs * self.price_n ** ((1 - beta) * eta)
        beta, eta = p.labour_share_t, p.nontradable_input_t
        bundle = self.price_n**eta * self.price_t ** (1 - eta)
        self.cost_t = self.wage**beta * bundle ** (1 - beta)

        self.supply = s.entry * s.advantage * self.spending_t * self.cost_t ** -(k + theta)
        from_others = s.access @ self.supply
        total = from_others + s.home_access * self.supply
        self.implied_price = (s.B * self.spending_t ** (k - 1) * total) ** (-1 / theta)
        self.demand = self.spending_t / total
        self.export_ratio = self.supply * (self.demand @ s.access) / (self.demand * from_others)

        alpha = p.nontradable_consumption
        basket = self.price_n**alpha * self.price_t ** (1 - alpha)
        self.real_wage = alpha**alpha * (1 - alpha) ** (1 - alpha) * self.wage / basket
        enjoyed, size = self.real_wage[: s.cities], self.population
        if s.known is not None:
            enjoyed, size = np.log(enjoyed), size / s.known
        self.utility = utility = enjoyed - p.congestion * size**p.congestion_elasticity + p.amenity
        appeal = np.exp((utility - utility.max()) / p.taste_scale)
        options = appeal @ s.ease
        self.stay_rate = appeal / options
        self.implied_population = appeal * (s.ease @ (s.initial / options))

    def step(self, migration_speed):
        """The move of `logs` towards equilibrium."""
        s = self.setting
        wage = np.log(self.export_ratio) / (2.5 * (s.k + s.p.productivity_tail))
        price = np.log(self.implied_price / self.price_t) + wage
        population = np.log1p(migration_speed * (self.implied_population / self.population - 1))
        inflation = self.logs[s.numeraire] + wage[s.numeraire]
        return np.concatenate([wage - inflation, price - inflation, population])


def solve(data, parameters, start=None, tolerance=1e-12, migration_speed=0.5):
    """The equilibrium near the state `start`, or else the one reached from the data."""
    setting = Setting(data, parameters)
    if start is None:
        logs = np.append(np.zeros(2 * setting.places), np.log(setting.initial))
        start = _iterate(setting, logs, 0, ACCELERATE_BELOW)
    try:
        return _iterate(setting, start.logs, migration_speed, tolerance)
    except ArithmeticError:
        return _iterate(setting, start.logs, migration_speed / 5, tolerance)


def _iterate(setting, logs, migration_speed, tolerance):
    """Damped iteration, with Anderson's acceleration near the end."""
    steps, targets, before = [], [], np.zeros(setting.cities)
    for _ in range(MOST_ITERATIONS):
        with np.errstate(all="ignore"):
            state = State(setting, logs)
            step = state.step(migration_speed)
        moves = step[-setting.cities :]
        size = max(np.abs(step).max(), np.abs(moves).max() / (migration_speed or 1))
        if size <= tolerance:
            return state
        if not np.isfinite(size):
            break
        logs = logs + step
        if size > ACCELERATE_BELOW:
            if moves @ before < -OVERSHOOT * (before @ before):
                migration_speed /= 2
            steps, targets, before = [], [], moves
            continue
        steps, targets = [*steps[-MEMORY:], step], [*targets[-MEMORY:], logs]
        if len(steps) > 1:
            weights = np.linalg.lstsq(np.diff(steps, axis=0).T, step)[0]
            logs = logs - weights @ np.diff(targets, axis=0)
    raise ArithmeticError("The fixed point did not converge. Try a lower migration_speed.")


def flows(state):
    """Shares of the nation, by [destination, origin]."""
    s, p, utility = state.setting, state.setting.p, state.utility
    weights = np.exp((utility - utility.max()) / p.taste_scale)[:, None] * s.ease
    return weights / weights.sum(axis=0) * s.initial


def leading_eigenvalue(data, state, step=1e-5):
    """The largest real part, for the map from populations to those that migration implies."""
    s = state.setting

    def implied(move):
        logs = state.logs + np.append(np.zeros(2 * s.places), move)
        return np.log(_iterate(s, logs, 0, 1e-13).implied_population)

    moves = step * np.eye(len(data.population))
    slopes = [(implied(move) - implied(-move)) / (2 * step) for move in moves]
    return np.linalg.eigvals(slopes).real.max()


def moments(data, state, inflow_cities=(0, 1, 2, 3)):
    """The twenty moments by name, or eighteen without a world. It needs 42 cities or more."""
    s, p, n = state.setting, state.setting.p, len(data.population)
    eps, theta = p.substitution, p.productivity_tail

    def operating(price, spending, cost):
        cutoff = (
            (1 - 1 / eps) * price / cost * (spending / (eps * cost * s.fixed)) ** (1 / (eps - 1))
        )
        return s.entry * spending / cost * s.advantage * cutoff**theta

    firms = operating(state.price_n, state.spending_n, state.cost_n)
    firms += operating(state.price_t, state.spending_t, state.cost_t)
    sales = state.demand[:, None] * s.access * state.supply
    income, stay = state.income[:n].sum(), state.stay_rate
    inflow = 1 - stay * s.initial / state.population
    order = np.argsort(-s.initial, kind="stable")
    log_sizes = np.log(np.sort(state.population)[::-1])
    found = {
        "firms": firms[order[:20]].mean() * data.population.sum() / 1e4,
        "internal_trade": sales[:n, :n].sum() / income,
        "tail_index": -np.polyfit(log_sizes, np.log(np.arange(1, n + 1)), 1)[0],
        "stay_rate": stay @ s.initial,
        "stay_rate_spread": stay.std(ddof=1),
        "size_inflow_correlation": np.corrcoef(np.log(s.initial), inflow)[0, 1],
    }
    groups = {"top10": order[:10], "top20": order[:20], "top40": order[:40], "rest": order[40:]}
    for name, group in groups.items():
        found[f"stay_rate_{name}"] = stay[group].mean()
        found[f"stay_rate_spread_{name}"] = stay[group].std(ddof=1)
    if data.world_population is not None:
        found["openness"] = (sales[n].sum() + sales[:, n].sum()) / income
        found["world_size"] = state.income[n] / income
    return found | {f"inflow_rate.{city}": inflow[city] for city in inflow_cities}
