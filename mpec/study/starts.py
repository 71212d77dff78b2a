"""A run's default starting values: what its `Study.start` gives where the run file gives none."""

import logging
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real

from mpec.algebra import evaluate
from mpec.equilibrium.names import spread
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, ModelError, SolveError
from mpec.estimation.estimator import estimated
from mpec.estimation.gmm import Targets
from mpec.study.subject import Subject
from mpec.study.targets import RunTargets

log = logging.getLogger(__name__)

# A message names this many parameters at most, and so offers no advice that needs more.
MOST_ADVISED = 12
# A start meets a target that it misses by less than this share.
MET = 1e-6


def start_from_data(subject: Subject, targets: RunTargets) -> bool:
    """Put the default starts into the model, for estimated parameters that have no other.

    Returns whether they are exact: there is one for each target, and the model meets them all.
    """
    if subject.study.start is None or not targets.any_with(subject.study):
        return False
    model, estimation = subject.model, subject.run.settings.estimation
    with subject.blamed():
        free = estimated(model, estimation.free, estimation.fixed)
        start = spread(estimation.start, model.parameters, "parameter")
        bounds = spread(estimation.bounds, model.parameters, "parameter")
        given = _given(subject, free) | {name: start[name] for name in free if name in start}
        data, held = _data(subject, targets), dict[str, float]()
        # A start that a bound stops is given in the next round, so that the others suit it.
        while True:
            values = _defaults(subject, given | held, data)
            limits = {name: bounds[name] for name in values if name in bounds}
            within = {x: min(max(values[x], low), high) for x, (low, high) in limits.items()}
            if not (stopped := {x: value for x, value in within.items() if value != values[x]}):
                break
            held |= stopped
        model.set_parameters(values := values | held)
    if values:
        log.info("The default starts, scaled to the data, are %s", _assignments(values))
    if not values or len(values) != len(data) or not data.keys() <= model.moments.keys():
        return False
    moments = evaluate([model.moments[name] for name in data])
    return all(map(partial(math.isclose, rel_tol=MET), moments, data.values()))


def advice_for_solve(subject: Subject) -> str:
    """A sentence with values at which a model that failed does solve; empty if none is known."""
    if subject.study.start is None:
        return ""
    with subject.model.restored(), subject.blamed(), suppress(SolveError, InputError):
        if values := _advised(subject, {}):
            solve(subject.model, values)
            return (
                "The model's defaults do not suit these data. It solves with "
                f"{_assignments(values)} under [parameters]."
            )
    return ""


def advice_for_estimate(subject: Subject, targets: RunTargets) -> str:
    """A sentence on parameters that are fixed at defaults unsuited to the data, if any are."""
    if subject.study.start is None:
        return ""
    estimation = subject.run.settings.estimation
    with subject.model.restored(), subject.blamed():
        free = estimated(subject.model, estimation.free, estimation.fixed)
        values = _advised(subject, _data(subject, targets))
    if fixed := {name: value for name, value in values.items() if name not in free}:
        return (
            "Some parameters are fixed at the model's defaults, which may not suit these data. "
            f"Try {_assignments(fixed)} under [parameters]."
        )
    return ""


def _advised(subject: Subject, data: dict[str, float]) -> dict[str, float]:
    """The defaults for all that `[parameters]` leaves out, rounded as a message gives them."""
    free = [
        name
        for name, leaf in subject.model.parameters.items()
        if not (leaf.is_variable_type() and leaf.fixed)
    ]
    values = _defaults(subject, _given(subject, free), data)
    rounded = {name: float(f"{value:.3g}") for name, value in values.items()}
    return rounded if len(rounded) <= MOST_ADVISED else {}


def _given(subject: Subject, free: Collection[str]) -> dict[str, float]:
    """The run's `[parameters]`, and the values of those that are not `free`."""
    model, free = subject.model, set(free)
    fixed = {name: value for name, value in model.parameter_values().items() if name not in free}
    return fixed | spread(subject.run.settings.parameters, model.parameters, "parameter")


def _data(subject: Subject, targets: RunTargets) -> dict[str, float]:
    return dict(Targets(targets.with_those_of(subject.study)["targets"], None).data.items())


def _defaults(
    subject: Subject, given: dict[str, float], data: dict[str, float]
) -> dict[str, float]:
    assert subject.study.start is not None
    values = subject.study.start(dict(given), dict(data))
    if not hasattr(values, "items"):
        raise ModelError(f"The start of the Study returned {values!r}. Return values by name.")
    values = spread(values, subject.model.parameters, "parameter")
    for name, value in values.items():
        if name not in given and not (isinstance(value, Real) and math.isfinite(value)):
            raise ModelError(f"The start of the Study gives '{name}' {value}, not a finite number.")
    return {name: float(value) for name, value in values.items() if name not in given}


def _assignments(values: Mapping[str, float]) -> str:
    shown = [f"{name} = {value:.3g}" for name, value in list(values.items())[:MOST_ADVISED]]
    return ", ".join(shown) + (", ..." if len(values) > MOST_ADVISED else "")
