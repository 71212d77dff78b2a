"""Check an estimate against the nested estimator of the same model."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mpec.equilibrium.solution import Status
from mpec.estimation.nested import NestedSearch
from mpec.estimation.outcomes import outcome_of, quietly
from mpec.inference.local import Local
from mpec.inference.zeros import parameter_scales, zero_estimates

log = logging.getLogger(__name__)

# The largest difference, relative to a parameter's size, at which two estimates are the same.
SAME = 1e-4


@dataclass(frozen=True)
class CrossCheck:
    """`table` has the `mpec` and the `nested` estimates, the second NaN if its search failed."""

    agrees: bool
    message: str
    table: pd.DataFrame


def cross_check(local: Local) -> CrossCheck:
    log.info("Estimating again by the nested method")
    system, setting = local.system, local.setting
    search = NestedSearch(replace(local.problem, fence=None), setting.origin, setting.most_steps)
    with local.working(), quietly():
        search.run()
        outcome = outcome_of(search)
    nested = system.levels(outcome.point)[system.parameters]
    table = pd.DataFrame({"mpec": local.values, "nested": nested}, local.names)
    if outcome.status != Status.CONVERGED:
        message = f"The nested search found no estimate, so it checks nothing. {outcome.message}"
        return CrossCheck(False, message, table.assign(nested=np.nan))
    sizes = np.where(zero_estimates(local), 1, parameter_scales(local))
    gaps = np.abs(outcome.point - local.point)[system.parameters] / sizes
    if gaps.max() <= SAME:
        return CrossCheck(True, f"The nested estimate agrees to {gaps.max():.1g}.", table)
    message = (
        f"The nested search ended at another optimum, with an objective of {outcome.objective:.8g} "
        f"against {local.position.objective:.8g}. They differ most in {local.names[gaps.argmax()]}."
    )
    return CrossCheck(False, message, table)
