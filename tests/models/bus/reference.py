"""Rust's nested fixed point in NumPy, with his own form of the Bellman equation, as a check."""

import numpy as np
from scipy.special import expit


def replacement_chances(parameters, states, discount):
    replacement_cost, maintenance_cost, *jumps = parameters
    state, moves, expected = np.arange(states), np.zeros((states, states)), np.zeros(states)
    for jump, chance in enumerate([*jumps, 1 - sum(jumps)]):
        moves[state, np.minimum(state + jump, states - 1)] += chance
    for _ in range(15):  # Newton's method.
        keeping = discount * expected - 0.001 * maintenance_cost * state
        replacing = discount * expected[0] - replacement_cost
        chances = expit(replacing - keeping)
        slopes = discount * moves * (1 - chances)
        slopes[:, 0] += discount * moves @ chances
        gap = expected - moves @ np.logaddexp(keeping, replacing)
        expected = expected - np.linalg.solve(np.eye(states) - slopes, gap)
    assert np.abs(gap).max() < 1e-9
    return chances


def log_chances(parameters, months, *model):
    chance = replacement_chances(parameters, *model)[months["state"]]
    jump = np.array([*parameters[2:], 1 - sum(parameters[2:])])[months["increment"]]
    return np.log(np.where(months["replace"], chance, 1 - chance) * jump)


def outer_product_errors(parameters, months, *model):
    """With one score a month, for its choice and its increment together."""
    scores = []
    for step in 1e-4 * np.diag(parameters):
        up, down = (log_chances(parameters + sign * step, months, *model) for sign in (1, -1))
        scores.append((up - down) / (2 * step.sum()))
    return np.sqrt(np.diag(np.linalg.inv(np.inner(scores, scores))))
