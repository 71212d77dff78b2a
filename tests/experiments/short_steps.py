"""Random shocks to models with several branches, judged by very short steps or by a closed form.

In an `Economy`, place i has

    x(i) = pull(i) tanh(x(i) / width(i)) width(i) + Σ link(i, j) x(j) + push(i),

so it has two stable equilibria side by side wherever its pull is above 1.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import mpec

LONGEST_MOVE = 0.02  # In widths.


@dataclass(frozen=True)
class Economy:
    pull: np.ndarray
    width: np.ndarray
    link: np.ndarray
    push: np.ndarray

    @classmethod
    def drawn(cls, random):
        count = random.integers(1, 5)
        link = random.normal(0, 0.1, (count, count)) * (1 - np.eye(count))
        width = np.exp(random.uniform(np.log(0.1), 0, count))
        pull, push = random.uniform(0.3, 2, count), random.normal(0, 1, count)
        return cls(pull, width, link * width[:, None], push * width)

    def residual(self, x, push):
        return x - self.pull * self.width * np.tanh(x / self.width) - self.link @ x - push

    def jacobian(self, x):
        return np.diag(1 - self.pull * (1 - np.tanh(x / self.width) ** 2)) - self.link

    def equilibrium(self):
        x = self.push
        while np.abs(gap := self.residual(x, self.push)).max() > 1e-14:
            x = x - gap
        return x

    def branch(self, x, push):
        """The end of the branch from `x` to this `push`, and its least singular value on the way.

        The end is None if the branch folds first.
        """
        done, way, least = 0.0, push - self.push, np.inf
        while done < 1:
            jacobian = self.jacobian(x)
            least = min(least, np.linalg.svd(jacobian, compute_uv=False)[-1])
            if np.linalg.det(jacobian) <= 0:
                return None, least
            tangent = np.linalg.solve(jacobian, way)
            # The step is of a given length along the branch, and so can pass round a fold.
            share = min(1 - done, LONGEST_MOVE / np.abs(tangent / self.width).max())
            x, done = x + share * tangent, done + share
            if least > LONGEST_MOVE:
                x = x - np.linalg.solve(self.jacobian(x), self.residual(x, self.push + done * way))
        for _ in range(5):
            x = x - np.linalg.solve(self.jacobian(x), self.residual(x, push))
        return x, least

    def model(self, x, has_motion):
        m, places = pyo.ConcreteModel(), range(len(x))
        m.push = pyo.Param(places, initialize=dict(enumerate(self.push)), mutable=True)
        m.x = pyo.Var(places, initialize=dict(enumerate(x)))

        @m.Constraint(places)
        def law(m, i):
            own = self.pull[i] * self.width[i] * pyo.tanh(m.x[i] / self.width[i])
            return m.x[i] == own + sum(self.link[i, j] * m.x[j] for j in places) + m.push[i]

        return mpec.Model(m, motion=mpec.LawOfMotion(m.x, m.law) if has_motion else None)


def with_folds(seed):
    """The verdicts on three shocks to a random economy, which has a law of motion at odd seeds."""
    economy = Economy.drawn(random := np.random.default_rng(seed))
    baseline = mpec.Baseline(economy.model(x := economy.equilibrium(), seed % 2))
    for size in (0.3, economy.width, 3 * economy.width):
        push = economy.push + size * random.normal(size=len(x))
        end, least = economy.branch(x, push)
        if end is not None and least < 0.05:
            yield "too near a fold to tell"
        else:
            yield _verdict(baseline, dict(enumerate(push)), end)


def with_neighbours(seed):
    """The verdict on a shock to one of many parallel curves, which are 0.02 to 1.2 apart."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    density, curve = np.exp(random.uniform(1, 5)), [0, *random.normal(size=3)]
    m.push, m.x = pyo.Param(initialize=0.0, mutable=True), pyo.Var(initialize=0)
    gap = m.x - sum(weight * m.push**power for power, weight in enumerate(curve) if power)
    m.resting = pyo.Constraint(expr=pyo.sin(density * gap) == 0)
    push = random.uniform(-1.5, 1.5)
    return _verdict(mpec.Baseline(mpec.Model(m)), push, np.polyval(curve[::-1], push))


def _verdict(baseline, push, end):
    try:
        found = baseline.run(mpec.Change(set={"push": push}))["x"]
    except mpec.SolveError as stop:
        is_fold = end is None and stop.result.status in ("fold", "unstable")
        return "a fold, found" if is_fold else "a false stop"
    is_same = end is not None and np.allclose(found, end, rtol=0, atol=1e-9)
    return "the same end" if is_same else "another branch"
