"""A start for a calibration with as many parameters as targets, by backing them out."""

from collections.abc import Mapping
from contextlib import suppress

import pyomo.environ as pyo

from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import Model
from mpec.equilibrium.solve import solve
from mpec.errors import SolveError
from mpec.estimation.estimator import estimated

__all__ = ["exact_start"]


def exact_start(
    model: Model, given: Mapping[str, float], targets: Mapping[str, float]
) -> dict[str, float]:
    """Put a `model` where it meets its `targets`, and give the parameters that do so.

    With hundreds of them, Newton's method is far quicker than a search. It sets out from the
    values in the model, and holds the `given` parameters and those that are fixed Vars. If the
    others are not as many as the targets, or cannot meet them, the result is empty.
    """
    free = [name for name in estimated(model) if name not in given]
    if not free or len(free) != len(targets) or not set(targets) <= set(model.moments):
        return {}
    scratch = pyo.ConcreteModel()
    scratch.moment = pyo.Expression(list(targets), rule=lambda _, name: model.moments[name])
    held = [leaf for name, leaf in model.parameters.items() if name not in free]
    with suppress(SolveError), model.restored(unless_finished=True):
        solve(Model(model.pyomo, parameters=model.parameters.values()), given)
        inversion = Inversion([model.parameters[name] for name in free], scratch.moment, targets)
        solve(Model(model.pyomo, parameters=held, inversions=[inversion]))
        return {name: model.parameters[name].value for name in free}
    return {}
