"""A warm-started fixed point inside SciPy's least squares, with slopes by finite differences."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from benchmarks.speed.peers.equilibrium import Search, solve
from benchmarks.speed.problems import Problem, Values

DIFFERENCE, TOLERANCE = 1e-6, 1e-11
MOST_TRIALS = 200


def populations(problem: Problem) -> np.ndarray:
    """At the truth."""
    search = Search(replace(problem, start=problem.truth))
    return np.exp(solve(search.setting(np.zeros(len(problem.truth)))).population)


def estimate(problem: Problem) -> Values:
    search, guess = Search(problem), np.zeros(len(problem.start))
    # The latest equilibrium; and the accepted one, with its guess and its slopes in the guess.
    latest = solve(search.setting(guess), tolerance=TOLERANCE)
    base, centre, slopes = latest.unknowns, guess, np.zeros((len(guess), len(latest.unknowns)))

    def gaps(guess: np.ndarray) -> np.ndarray:
        nonlocal latest
        try:
            latest = solve(search.setting(guess), base + (guess - centre) @ slopes, TOLERANCE)
        except ArithmeticError:
            return np.full(len(search.targets), np.inf)
        return search.gaps(latest)

    def jacobian(guess: np.ndarray) -> np.ndarray:
        nonlocal base, centre
        base, centre, here = latest.unknowns, guess.copy(), search.gaps(latest)
        columns = []
        for number, nudge in enumerate(DIFFERENCE * np.eye(len(guess))):
            nudged = solve(search.setting(guess + nudge), base + nudge @ slopes, TOLERANCE)
            slopes[number] = (nudged.unknowns - base) / DIFFERENCE
            columns.append((search.gaps(nudged) - here) / DIFFERENCE)
        return np.transpose(columns)

    with np.errstate(all="ignore"):
        fit = least_squares(gaps, guess, jacobian, max_nfev=MOST_TRIALS)
    return search.values(fit.x)
