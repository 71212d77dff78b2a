"""The inversions that a run file or a `Study.hold` declares, as those of the study's model."""

from typing import Any

import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.inversion import NORMALISATIONS, Inversion
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import members
from mpec.errors import InputError, suggestion
from mpec.experiments.change import Hold, Members
from mpec.files.run_file import Run
from mpec.files.settings import BackedOut
from mpec.study.inputs import Inputs
from mpec.study.study import Study


def declare_inversions(study: Study, run: Run, inputs: Inputs) -> None:
    """Add those of the `run`, and what the `study` holds, to its model."""
    model = study.model
    for name, entry in run.settings.inversions.items():
        observed = _observed(entry, inputs)
        try:
            if study.restore or study.counterfactual:
                raise InputError(
                    "this model rebuilds its own equilibrium, which would lose what is backed out. "
                    "Declare the inversion in the model's file."
                )
            _invert(model, name, entry, observed)
        except InputError as error:
            raise InputError(f"{run.path}, inversions.{name}: {error}") from None
    if study.hold:
        model.invert(*_held(model, study.hold))


def _observed(entry: BackedOut, inputs: Inputs) -> pd.Series | None:
    if entry.outcome is None:
        return None
    column = entry.column or entry.outcome
    if entry.table is None:
        return inputs.places(column)[column]
    return inputs.table(entry.table, keys=entry.keys, numbers=column).set_index(entry.keys)[column]


def _invert(model: Model, name: str, entry: BackedOut, observed: pd.Series | None) -> None:
    fundamental = _component(model, name, "Var or Param", pyo.Var, pyo.Param)
    if entry.outcome is None:
        outcome = _component(model, str(entry.constraint), "Constraint", pyo.Constraint)
    else:
        outcome = _component(model, entry.outcome, "Var or Expression", pyo.Var, pyo.Expression)
    normalisation = entry.normalisation
    if normalisation is not None and normalisation not in NORMALISATIONS:
        normalisation = model.pyomo.find_component(normalisation) or normalisation
    # The run has the last word on what is a parameter.
    own = set(map(id, members(fundamental)))
    model.parameters = {key: x for key, x in model.parameters.items() if id(x) not in own}
    model.invert(Inversion(fundamental, outcome, observed, normalisation=normalisation))


def _component(model: Model, name: str, kind: str, *types: Any) -> Any:
    known = {each.name: each for each in model.pyomo.component_objects(types)}
    if name not in known:
        raise InputError(f"the model has no {kind} '{name}'. {suggestion(name, known)}")
    return known[name]


def _held(model: Model, hold: Hold) -> list[Inversion]:
    """What a study holds, if that backs variables out. Experiments judge any other `hold`."""
    known = Members(model)
    try:
        variables, constraints = known.held(hold)
    except InputError:  # The names may be those of the study's `counterfactual`.
        return []
    taken = [leaf for each in model.inversions for leaf in each.fundamentals]
    taken += [row for each in model.inversions for row in each.constraints]
    taken += [*model.motion.states, *model.motion.equations] if model.motion else []
    others = set(map(id, taken))
    leaves = [x for name in dict.fromkeys(variables) if id(x := known[name]) not in others]
    rows = [known.constraints[name] for name in dict.fromkeys(constraints)]
    rows = [row for row in rows if id(row) not in others]
    is_square = 0 < len(leaves) == sum(row.active for row in rows)
    return [Inversion(leaves, rows)] if is_square else []
