"""The estimate as one nonlinear program, for any modelling language that hands it to Ipopt.

Whatever a dense sum runs over is a variable of its own. Each sum then fills one block of the
Jacobian and not three, and the sums of trade are linear. Every variable starts on the equilibrium.
"""

import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from benchmarks.speed.peers import algebra
from benchmarks.speed.peers.algebra import THETA, Country, Library, Outcome
from benchmarks.speed.peers.equilibrium import Search, State, solve
from benchmarks.speed.problems import SCALARS, Problem, Values

MOST_RANKINGS, MOST_SECONDS = 10, 90


class Language(Protocol):
    exp: Callable[[Any], Any]
    log: Callable[[Any], Any]
    total: Callable[[Any], Any]

    def variable(self, start: np.ndarray) -> Any: ...

    def present(self, values: Any) -> np.ndarray: ...

    def require(self, zeros: Any) -> None: ...

    def join(self, parts: list[Any]) -> Any:
        """One vector, from numbers and vectors."""

    def product(self, matrix: np.ndarray, vector: Any) -> Any: ...

    def migration(self, utility: Any, friction: Any, options: Any, country: Country) -> Any:
        """Each origin's total of choice shares, and each destination's population."""

    def minimise(self, gaps: Any, options: dict[str, Any]) -> None:
        """Move the variables to the least sum of squares, by Ipopt with these options."""


def estimate(problem: Problem, language: Callable[[], Language]) -> Values:
    """Ranks are not smooth, so they are held in a solve and renewed until they stand."""
    search, guess = Search(problem), np.zeros(len(problem.start))
    options = {
        "print_level": 0,
        "sb": "yes",
        "max_iter": 100,
        # With multipliers of zero the first Hessian is Gauss and Newton's, and it is kept.
        "constr_mult_init_max": 0.0,
        "hessian_constant": "yes",
        # By default Ipopt accepts a first step that leaves the equilibrium for good.
        "theta_max_fact": 0.4 * search.country.cities,
        "max_soc": 0,
    }
    state = solve(search.setting(guess))
    deadline = time.process_time() + MOST_SECONDS
    for _ in range(MOST_RANKINGS):
        if (left := deadline - time.process_time()) <= 0:
            break
        options["max_cpu_time"] = left
        model = language()
        free, unknowns, outcome = equilibrium(model, search, guess, state)
        library = Library(model.exp, model.total, lambda x, m=model: _define(m, m.join([x]))[0])
        moments = model.join(algebra.moments(library, search.country, outcome, search.moments))
        model.minimise(_define(model, moments / search.targets - 1), options)
        guess, ranks = model.present(free), algebra.log_ranks(model.present(outcome.population))
        if "tail_index" not in search.moments or np.array_equal(ranks, outcome.log_rank):
            break
        state = solve(search.setting(guess), model.present(unknowns))
    return search.values(guess)


def equilibrium(
    model: Language, search: Search, guess: np.ndarray, state: State
) -> tuple[Any, Any, Outcome]:
    """State it in `model`. Returns the variables of the guess and the unknowns, and the outcome."""
    country, exp = search.country, model.exp
    places, cities = country.places, slice(country.cities)
    free, unknowns = model.variable(guess), model.variable(state.unknowns)
    logs = model.product(search.directions.toarray(), free) + search.start
    p = {name: logs[number] for number, name in enumerate(SCALARS)}
    wage, price = unknowns[:places], unknowns[places : 2 * places]
    population = unknowns[2 * places :]
    labour = model.join([population, p["world_efficiency"] + country.log_world])
    here = algebra.local(wage, price, labour, p["entry_cost"])

    # Trade costs become factors on each end of a route, which leaves a constant matrix.
    abroad = np.append(np.zeros(country.cities), 1)
    reach = -THETA * (abroad * p["border_cost"] + p["trade_cost"] / 2)
    offers, bids = here.supply + reach, here.demand + reach
    imports = bids + _log_sum(model, country.nearness, offers)
    exports = offers + _log_sum(model, country.nearness.T, bids)
    shares = exp(imports - here.spending) + exp(here.supply + here.demand - here.spending)
    model.require(model.log(shares))
    model.require(model.join([(exports - imports)[cities], wage[0]]))

    crowding = exp(p["congestion"] + exp(p["congestion_elasticity"]) * population)
    utility = _define(model, (exp(here.real_wage[cities]) - crowding) / exp(p["taste_scale"]))
    friction = _define(model, exp(logs[len(SCALARS) :] + p["migration_cost"] - p["taste_scale"]))
    options = model.variable(np.log(state.options) + state.utility.max())
    choices, arrivals = model.migration(utility, friction, options, country)
    model.require(choices - 1)
    model.require((arrivals - exp(population)) / country.initial)
    ranks = algebra.log_ranks(state.population)
    return free, unknowns, Outcome(here, population, utility - options, exp(imports[-1]), ranks)


def _define(model: Language, values: Any, start: np.ndarray | None = None) -> Any:
    defined = model.variable(model.present(values) if start is None else start)
    model.require(defined - values)
    return defined


def _log_sum(model: Language, matrix: np.ndarray, logs: Any) -> Any:
    """log(matrix @ exp(logs)), through linear constraints on variables that start at 1."""
    start, ones = model.present(logs), np.ones(len(matrix))
    terms = _define(model, model.exp(logs - start), ones)
    weights = matrix * np.exp(start)
    totals = weights.sum(axis=1)
    sums = _define(model, model.product(weights / totals[:, None], terms), ones)
    return model.log(sums) + np.log(totals)
