"""The result of an estimation, and the inference that it offers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.equilibrium.solution import Solution, Status, conclude
from mpec.equilibrium.units import binding_limits
from mpec.errors import InputError, listing
from mpec.estimation import bootstrap, hypotheses, local_optimum, nested, standard_errors
from mpec.estimation.identification import Identification, identify
from mpec.estimation.iterate import TIGHT, Iterate
from mpec.estimation.likelihoods import Gaussian, cells
from mpec.estimation.local_optimum import Functions, LocalOptimum, Names
from mpec.estimation.nested import NestedSearch
from mpec.estimation.search import Search
from mpec.estimation.standard_errors import Kind
from workpool import Pool


@dataclass(frozen=True, kw_only=True)
class Estimate(Solution):
    """The estimated parameters and the equilibrium at them.

    Attributes:
        parameters: `estimate` and `std_error` by name, and a `note` if an error is qualified.
            Targets that come with no sampling variance give no standard error, so it is NaN.
        moments: `data` and `model` by name.
        binding: A sentence for each bound, restriction or requirement that holds the estimate
            back from a better fit.
        stability_binds: Whether the requirement of a stable, reached equilibrium is among them.
        steps: The steps taken along the equilibrium before Ipopt finished.
        history: The `objective` by step, and last where the search ended. A new `round` begins
            where the weights change.
        tables: `data` and `model` by cell, for each likelihood.
        log_likelihood: Of all the tables; None if there are none.
        weights: W, by moment.
        covariance: The parameters' sandwich covariance; None if the data give none.
        notes: What a reader must know: data left out, and why errors are absent or qualified.
        zero_targets: The moments whose target is zero, if only to rounding. They have no relative
            gap and no elasticity.
        zero_estimates: Likewise, the parameters that are estimated at zero.

    The methods need the model, so a result that has been pickled keeps only its tables.
    """

    parameters: pd.DataFrame = field(repr=False)
    moments: pd.DataFrame = field(repr=False)
    binding: tuple[str, ...] = ()
    stability_binds: bool = False
    steps: int = 0
    history: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    log_likelihood: float | None = None
    weights: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    covariance: pd.DataFrame | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    zero_targets: tuple[str, ...] = field(default=(), repr=False)
    zero_estimates: tuple[str, ...] = field(default=(), repr=False)
    _local: LocalOptimum | None = field(default=None, repr=False, compare=False)

    @property
    def mean_gap(self) -> float:
        return np.nan if self.zero_targets else mean_gap(self.moments)

    @property
    def local(self) -> LocalOptimum:
        if self._local is None:
            raise InputError(
                "Inference needs a converged estimate, in the process that made it. Estimate again."
            )
        return self._local

    def standard_errors(self, kind: Kind = "sandwich") -> pd.Series:
        """By the exact Hessian in a sandwich, or by one of the textbook alternatives."""
        return standard_errors.standard_errors(self.local, kind)

    def interval(self, functions: Functions | None = None, level: float = 0.95) -> pd.DataFrame:
        """By the delta method: of the parameters, or of Pyomo expressions by name."""
        return standard_errors.interval(self.local, functions, level)

    def profile_interval(self, names: Names, level: float = 0.95) -> pd.DataFrame:
        """The values of each parameter that a likelihood-ratio test would not reject."""
        return hypotheses.intervals(self.local, names, level)

    def j_test(self) -> hypotheses.Test:
        """Whether the moments miss by more than sampling error explains, with any weights."""
        return hypotheses.j_test(self.local)

    def wald_test(self, hypothesis: Any) -> hypotheses.Test:
        """Of parameters' values by name, or of Pyomo equalities in any variables, jointly."""
        return hypotheses.wald_test(self.local, hypothesis)

    def likelihood_ratio_test(self, values: Mapping[str, Any]) -> hypotheses.Test:
        """Of parameters' values by name, by the loss of fit when they are held there."""
        return hypotheses.likelihood_ratio_test(self.local, values)

    def elasticities(self, functions: Functions | None = None) -> pd.DataFrame:
        """Of each moment, or of Pyomo expressions by name, to each parameter.

        They are NaN where the moment, its target or the parameter is zero. Use `slopes` there.
        """
        return standard_errors.elasticities(self.local, functions)

    def slopes(self, functions: Functions | None = None) -> pd.DataFrame:
        """The derivative of each moment, or of Pyomo expressions by name, in each parameter."""
        return standard_errors.slopes(self.local, functions)

    def sensitivity(self, standardised: bool = False) -> pd.DataFrame:
        """Of each estimate to each target, after Andrews, Gentzkow and Shapiro (2017)."""
        return standard_errors.sensitivity(self.local, standardised)

    def identification(self) -> Identification:
        return identify(self.local.position)

    def bootstrap(
        self,
        draws: int = 200,
        *,
        seed: int = 0,
        functions: Functions | None = None,
        pool: Pool | None = None,
        checkpoint: Path | str | None = None,
    ) -> bootstrap.Bootstrap:
        """Redraw the data, and estimate again from this estimate, with the same weights."""
        return bootstrap.run(self.local, draws, seed, functions, pool, checkpoint)

    def cross_check(self) -> nested.CrossCheck:
        """Estimate again from the same start by the nested method, and compare."""
        return nested.cross_check(self.local)

    def with_inference(self, local: LocalOptimum) -> "Estimate":
        covariance, notes, marks = standard_errors.summary(local)
        parameters = self.parameters.copy()
        if covariance is not None:
            parameters["std_error"] = np.sqrt(np.diag(covariance))
        if any(marks):
            parameters["note"] = marks
        is_zero = local_optimum.zero_targets(local)
        notes += _relative_to_zero(local.problem.fit.data, self.weights.to_numpy(), is_zero)
        return replace(
            self,
            parameters=parameters,
            covariance=covariance,
            notes=self.notes + notes,
            zero_targets=tuple(self.moments.index[is_zero]),
            zero_estimates=tuple(local.names[local_optimum.zero_estimates(local)]),
            _local=local,
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_local": None}


def mean_gap(moments: pd.DataFrame) -> float:
    """The mean of |model / data − 1|; NaN if a target is zero, or there are none."""
    moments = moments[np.isfinite(moments["data"])]  # Only one with no weight can lack a target.
    data = moments["data"].where(moments["data"] != 0)
    return float((moments["model"] / data - 1).abs().mean(skipna=False))


def estimate_of(search: Search) -> Estimate:
    """Load where a search ended into the Pyomo model, and judge it."""
    fit, point, stopped = search.problem.fit, search.point, search.stopped
    system, fitted = fit.system, fit.at(point)
    solution = conclude(
        system, point, str(stopped or ""), must_be_stable=search.problem.ceiling is not None
    )
    dynamic = [] if stopped else _dynamic_limits(search, solution)
    values = {name: solution.parameter_values[name] for name in system.free}
    parameters = pd.DataFrame({"estimate": pd.Series(values), "std_error": np.nan})
    details: dict[str, Any] = {
        "status": stopped.status if stopped else solution.status,
        "objective": fitted.objective,
        "optimality": search.finished and search.finished.optimality,
    }
    if details["status"] == Status.CONVERGED and (search.finished or type(search) is NestedSearch):
        finder = "Ipopt" if search.finished else "The nested search"
        details["message"] = f"{finder} found a local optimum, and the equations hold."
    is_zero, weights = fit.has_target & (fit.data.to_numpy() == 0), fit.root.T @ fit.root
    if details["status"] not in (Status.CONVERGED, Status.INTERRUPTED):
        is_zero = local_optimum.zero_targets_so_far(Iterate(search.problem, point))
        causes = _relative_to_zero(fit.data, weights, is_zero)
        details["message"] = " ".join([solution.message, *causes])
    return Estimate(
        **vars(solution) | details,
        parameters=parameters.rename_axis("name"),
        moments=fit.table(point),
        binding=(*dynamic, *binding_limits(system, point)),
        stability_binds=bool(dynamic),
        steps=search.steps,
        history=_history(search, fitted.objective),
        tables={table.likelihood.name: table.frame() for table in fitted.tables},
        log_likelihood=fitted.log_likelihood if fitted.tables else None,
        weights=pd.DataFrame(weights, fit.data.index, fit.data.index),
        notes=tuple(_table_notes(search)),
        zero_targets=tuple(fit.data.index[is_zero]),
    )


def _relative_to_zero(data: pd.Series, weights: Floats, is_zero: Flags) -> tuple[str, ...]:
    """Relative weights refuse a target of 0 at once, but only the model shows 1e-17 to be one."""
    names = data.index[is_zero & np.isclose(np.diag(weights) * data.to_numpy() ** 2, 1)]
    if names.empty:
        return ()
    return (
        f"The target of {listing(names)} is zero but for rounding, so its relative weight swamps "
        "the others. Use identity weights, or give your own.",
    )


def _history(search: Search, objective: float) -> pd.DataFrame:
    rows = [*search.history, (search.steps + 1, search.round, objective)] if search.history else []
    return pd.DataFrame(rows, columns=["step", "round", "objective"]).set_index("step")


def _dynamic_limits(search: Search, solution: Solution) -> list[str]:
    ceiling, fence, sentences = search.problem.ceiling, search.problem.fence, []
    if ceiling is not None and solution.stability:
        if solution.stability.eigenvalue > ceiling - TIGHT:
            sentences.append(
                f"Stability binds: the eigenvalue centred on {solution.stability.centre} is held "
                f"at {ceiling:g}. A closer fit would be nearer to instability, or beyond it."
            )
        if fence and fence.excess(search.point) > -TIGHT:
            sentences.append(
                "Reach binds: a closer fit lies at equilibria that the law of motion stalls "
                "short of, or never reaches from its start."
            )
    return sentences


def _table_notes(search: Search) -> list[str]:
    notes = []
    for each in search.problem.fit.likelihoods:
        if count := len(missing := each.observations.missing):
            notes.append(
                f"The table '{each.name}' has no data for {count:,} cell{'s' * (count > 1)}, left "
                f"out of its likelihood: {cells(missing)}."
            )
        if isinstance(each, Gaussian) and each.estimates_std and not search.stopped:
            notes.append(
                f"The errors of the table '{each.name}' have an estimated standard deviation of "
                f"{each.std[0]:.4g}{' in logs' * each.in_logs}."
            )
    return notes
