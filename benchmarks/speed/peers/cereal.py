"""Nevo's cereals in pyblp, with the settings of its tutorial on that problem."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyblp

SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2000, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.2650, 0, -0.8091, 0],
    ]
)


def estimate() -> Callable[[], tuple[float, float, float]]:
    """From reading the tables to the objective, and the price coefficient with its error."""
    pyblp.options.verbose = False

    def work() -> tuple[float, float, float]:
        problem = pyblp.Problem(
            (
                pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
                pyblp.Formulation("1 + prices + sugar + mushy"),
            ),
            pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION),
            pyblp.Formulation("0 + income + income_squared + age + child"),
            pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION),
        )
        search = pyblp.Optimization("bfgs", {"gtol": 1e-5})
        found = problem.solve(SIGMA, PI, optimization=search, method="1s")
        return found.objective.item(), found.beta.item(), found.beta_se.item()

    return work
