"""Ma and Tang's own method (their appendix C.1): nested loops inside an iterated particle swarm.

They give no weights or sizes, so these are Clerc and Kennedy's usual ones. Each particle starts its
loops from the equilibrium that it last found.
"""

import time
from contextlib import suppress

import numpy as np

from benchmarks.speed.peers.equilibrium import Search, Setting, State, at_data
from benchmarks.speed.problems import Problem, Values

PARTICLES, NEIGHBOURS = 30, 4
INERTIA, PULL = 0.73, 1.5
MOST_STALLS = 20
# The swarm is told that the truth lies this near the start, in logs. Unbounded, it strays.
BOUND = np.log(4)
MOST_LOOPS, MIGRATION_SPEED = 3000, 0.5
# The swarm stops here, though the other methods go many digits further.
GOAL = 1e-10


def estimate(problem: Problem, seconds: float) -> tuple[Values, float]:
    """The best parameters and their objective, at the goal or when the CPU time is up."""
    search, random = Search(problem), np.random.default_rng(0)
    deadline = time.process_time() + seconds
    centre, width, stalls = np.zeros(len(problem.start)), np.log(2), 0
    best, start = _score(search, centre, at_data(search.country), 1.0)
    while best > GOAL and stalls < MOST_STALLS and time.process_time() < deadline:
        found, score, unknowns = _swarm(search, centre, width, start, random, deadline)
        if score < best:
            width, stalls = np.abs(found - centre).max(), 0
            centre, best, start = found, score, unknowns
        else:
            width, stalls = width / 2, stalls + 1
    return search.values(centre), best


def _swarm(
    search: Search,
    centre: np.ndarray,
    width: float,
    start: np.ndarray,
    random: np.random.Generator,
    deadline: float,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Fly until it stalls. Returns the best position, its objective and its equilibrium."""
    position = centre + random.uniform(-width, width, (PARTICLES, len(centre)))
    position = np.clip(position, -BOUND, BOUND)
    velocity, starts = np.zeros_like(position), [start] * PARTICLES
    bests, scores, stalls = position.copy(), np.full(PARTICLES, np.inf), 0
    while stalls < MOST_STALLS and scores.min() > GOAL and time.process_time() < deadline:
        record = scores.min()
        for particle, guess in enumerate(position):
            score, starts[particle] = _score(search, guess, starts[particle], record)
            if score < scores[particle]:
                bests[particle], scores[particle] = guess, score
        stalls = 0 if scores.min() < 0.999 * record else stalls + 1
        neighbours = random.integers(PARTICLES, size=(PARTICLES, NEIGHBOURS))
        nearby = neighbours[np.arange(PARTICLES), scores[neighbours].argmin(axis=1)]
        leaders = np.array([bests[nearby], bests[[scores.argmin()] * PARTICLES]])
        pulls = PULL * random.uniform(size=leaders.shape) * (leaders - position)
        velocity = INERTIA * velocity + pulls.sum(axis=0)
        position = np.clip(position + velocity, -BOUND, BOUND)
    return bests[scores.argmin()], scores.min(), starts[scores.argmin()]


def _score(
    search: Search, guess: np.ndarray, start: np.ndarray, record: float
) -> tuple[float, np.ndarray]:
    """The objective, no more exactly than a comparison with `record` needs, and the equilibrium."""
    with suppress(ArithmeticError), np.errstate(all="ignore"):
        state = nested_loops(search.setting(guess), start, 1e-3 * min(record, 1) ** 0.5)
        gaps = search.gaps(state)
        return float(gaps @ gaps), state.unknowns
    return np.inf, start


def nested_loops(setting: Setting, start: np.ndarray, tolerance: float) -> State:
    """Clear the markets at given populations; let people move; repeat."""
    unknowns, markets, moving = start.copy(), 2 * setting.country.places, 1e-2
    speed, before = MIGRATION_SPEED, np.zeros(setting.country.cities)
    loops = iter(range(MOST_LOOPS))
    for _ in loops:
        for _ in loops:
            step = (state := State(setting, unknowns)).market_step()
            # Markets need not clear more exactly than people have settled.
            if not np.abs(step).max() > moving / 10:
                break
            unknowns[:markets] += step
        change = state.migrate() - 1
        moving = max(np.abs(change).max(), np.abs(step).max())
        if moving < tolerance:
            return state
        if not np.isfinite(moving):
            break
        if change @ before < -0.9 * (before @ before):
            speed /= 2
        unknowns, before = unknowns + np.append(step, np.log1p(speed * change)), change
    raise ArithmeticError("The loops did not converge.")
