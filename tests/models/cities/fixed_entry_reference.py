"""The cities model with given entrants, from its accounts, for SciPy's root finder."""

import numpy as np
from scipy.optimize import root


def entrants(state):
    """Those of a free-entry state of `cities_reference`."""
    entry = state.setting.entry
    return entry * state.spending_n / state.cost_n, entry * state.spending_t / state.cost_t


def solve(setting, start, firms, migrate=True):
    """Populations, real wages and real incomes. Net profits go to the residents."""
    s, p, n = setting, setting.p, setting.cities
    theta, alpha = p.productivity_tail, p.nontradable_consumption
    margin = (p.substitution - 1) / (p.substitution * theta)
    betas = np.array([[p.labour_share_n], [p.labour_share_t]])
    etas = np.array([[p.nontradable_input_n], [p.nontradable_input_t]])

    def accounts(logs):
        wage, price_n, price_t, *spending = np.exp(logs[:-n]).reshape(5, -1)
        people, spending = np.exp(logs[-n:]), np.array(spending)
        labour = np.append(people, s.foreign_labour)
        cost = wage**betas * (price_n**etas * price_t ** (1 - etas)) ** (1 - betas)
        net = margin * spending - p.entry_cost * cost * firms
        income, inputs = wage * labour + net.sum(axis=0), (1 - betas) * (spending - net)
        capacity = firms * s.advantage * cost ** (1 - s.k - theta)
        supply = (s.access + np.diag(s.home_access)) * capacity[1]
        sales = spending[1] @ (supply / supply.sum(axis=1, keepdims=True))
        basket = (price_n / alpha) ** alpha * (price_t / (1 - alpha)) ** (1 - alpha)
        real_income = (income / labour / basket)[:n]
        utility = real_income - p.congestion * people**p.congestion_elasticity
        odds = np.exp(utility / p.taste_scale)[:, None] * s.ease
        ratios = np.array(
            [
                sales / spending[1],
                s.B * spending[0] ** (s.k - 1) * capacity[0] * s.home_access * price_n**theta,
                s.B * spending[1] ** (s.k - 1) * supply.sum(axis=1) * price_t**theta,
                (alpha * income + (etas * inputs).sum(axis=0)) / spending[0],
                ((1 - alpha) * income + ((1 - etas) * inputs).sum(axis=0)) / spending[1],
            ]
        )
        ratios[0, s.numeraire] = wage[s.numeraire]
        implied = odds / odds.sum(axis=0) @ s.initial if migrate else start.population
        return np.log(np.append(ratios, implied / people)), people, (wage / basket)[:n], real_income

    first = start.wage, start.price_n, start.price_t, start.spending_n, start.spending_t
    guess = np.log(np.append(first, start.population))
    gaps, *found = accounts(root(lambda logs: accounts(logs)[0], guess, tol=1e-13).x)
    assert np.abs(gaps).max() < 1e-10
    return found
