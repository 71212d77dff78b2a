"""Anderson's acceleration of a fixed point."""

import numpy as np
from scipy.linalg.lapack import dposv


class Anderson:
    """It solves the normal equations, since `lstsq` costs more than an iteration does."""

    def __init__(self, size: int, memory: int = 12) -> None:
        self.steps, self.targets = np.empty((2, memory, size))
        self.forget()

    def forget(self) -> None:
        self.count, self.last = 0, None

    def next(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        target = point + step
        last, self.last = self.last, (step, target)
        if last is None:
            return target
        row, self.count = self.count % len(self.steps), self.count + 1
        self.steps[row], self.targets[row] = step - last[0], target - last[1]
        steps = self.steps[: self.count]
        gram = steps @ steps.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-12
        *_, weights, singular = dposv(gram, steps @ step)
        return target if singular else target - weights @ self.targets[: self.count]
