"""The result of an estimation, and the inference that it offers."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.equilibrium.solution import Solution, Status, conclude
from mpec.equilibrium.units import binding_limits
from mpec.errors import InputError, listing
from mpec.estimation import hypotheses, standard_errors
from mpec.estimation.anderson_rubin import anderson_rubin_sets, anderson_rubin_test
from mpec.estimation.bootstrap import Bootstrap, bootstrap
from mpec.estimation.first_stage import FIRST_STAGE, first_stage, weak_among
from mpec.estimation.identification import Identification, cancelling_terms, identify
from mpec.estimation.iterate import ACTIVE_MARGIN, Iterate
from mpec.estimation.likelihoods import Gaussian, cells
from mpec.estimation.local_optimum import Functions, LocalOptimum, Names, zero_targets_so_far
from mpec.estimation.nested import CrossCheck, NestedSearch, cross_check
from mpec.estimation.search import Search
from mpec.estimation.standard_errors import Kind
from mpec.estimation.variance import NoVariance, needing_variance
from workpool import Pool


@dataclass(frozen=True, kw_only=True)
class Estimate(Solution):
    """The estimated parameters and the equilibrium at them.

    Attributes:
        parameters: `estimate` and `std_error` by name, and a `note` if an error is qualified.
            With instruments there is also `first_stage_f`.
            Targets that come with no sampling variance give no standard error, so it is NaN.
        moments: `data` and `model` by name.
        binding: A sentence for each bound, restriction or requirement that holds the estimate
            back from a better fit.
        stability_binds: Whether the requirement of a stable, reached equilibrium is among them.
        steps: The steps taken along the equilibrium, not counting those of Ipopt.
        method: The one that was asked for. `message` says which method did what.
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
    method: str = "mpec"
    _local: LocalOptimum | None = field(default=None, repr=False, compare=False)

    @property
    def mean_gap(self) -> float:
        """The mean of |model / data − 1| over the moments; NaN if a target is zero."""
        return np.nan if self.zero_targets else mean_gap(self.moments)

    @property
    def local(self) -> LocalOptimum:
        """The optimum with its problem and data, which inference and the audit start from."""
        if self._local is None:
            raise InputError(
                "Inference needs a converged estimate, in the process that made it. Estimate again."
            )
        return self._local

    def standard_errors(self, kind: Kind = "sandwich") -> pd.Series:
        """Errors by parameter, of a `kind`: sandwich, expected, hessian or outer_product."""
        return standard_errors.standard_errors(self.local, kind)

    def interval(self, functions: Functions | None = None, level: float = 0.95) -> pd.DataFrame:
        """Delta-method intervals at a `level`, of `functions` or else of the parameters.

        `functions` are Pyomo expressions by name. Each has a row of `estimate`, `std_error`,
        `lower` and `upper`. The interval of a positive parameter is symmetric in its logarithm.
        """
        return standard_errors.delta_intervals(self.local, functions, level)

    def profile_interval(self, names: Names, level: float = 0.95) -> pd.DataFrame:
        """The values of each of `names` that a likelihood-ratio test accepts at a `level`.

        Each has a row of `estimate`, `lower`, `upper`, and a `note` on an end that was not found.
        """
        return hypotheses.profile_intervals(self.local, names, level)

    def j_test(self) -> hypotheses.Test:
        """The test of whether the moments miss by more than sampling explains, for any weights."""
        return hypotheses.j_test(self.local)

    def first_stage(self) -> pd.Series:
        """The instruments' effective F for each parameter, given the others. Below 10 is weak."""
        with needing_variance("first stage"):
            return first_stage(self.local)

    def anderson_rubin_set(self, names: Names, level: float = 0.95) -> pd.DataFrame:
        """The confidence set of each of `names` at a `level`, which holds if instruments are weak.

        Each piece of a set has a row of `lower`, `upper` and a `note`. An end is infinite if the
        data set no limit, and NaN if it was not found. An empty set has one row with no ends.
        """
        return anderson_rubin_sets(self.local, names, level)

    def anderson_rubin_test(self, values: Mapping[str, Any]) -> hypotheses.Test:
        """The test of parameters' `values` by name that holds if their instruments are weak."""
        return anderson_rubin_test(self.local, values)

    def wald_test(self, hypothesis: Any) -> hypotheses.Test:
        """The joint Wald test of a `hypothesis`: values by name, or a list of Pyomo equalities."""
        return hypotheses.wald_test(self.local, hypothesis)

    def likelihood_ratio_test(self, values: Mapping[str, Any]) -> hypotheses.Test:
        """The test of parameters' `values` by name, by the loss of fit when they are held there."""
        return hypotheses.likelihood_ratio_test(self.local, values)

    def elasticities(self, functions: Functions | None = None) -> pd.DataFrame:
        """The elasticity of each of `functions`, or else each moment, to each parameter (columns).

        It is NaN where the moment, its target or the parameter is zero. Use `slopes` there.
        """
        return standard_errors.elasticities(self.local, functions)

    def slopes(self, functions: Functions | None = None) -> pd.DataFrame:
        """The derivative of each of `functions`, or else each moment, in each parameter."""
        return standard_errors.derivatives(self.local, functions)

    def sensitivity(self, standardised: bool = False) -> pd.DataFrame:
        """The sensitivity of each estimate to each target (Andrews, Gentzkow and Shapiro, 2017).

        It is for one unit of the target or, if `standardised`, for one standard error.
        """
        return standard_errors.sensitivity(self.local, standardised)

    def identification(self) -> Identification:
        """The combinations of parameters that the data cannot tell apart, or only weakly."""
        return identify(self.local, cancelling_terms(self.local))

    def bootstrap(
        self,
        draws: int = 200,
        *,
        seed: int = 0,
        functions: Functions | None = None,
        pool: Pool | None = None,
        checkpoint: Path | str | None = None,
    ) -> Bootstrap:
        """The estimates from redrawn data, each searched for from this one with the same weights.

        Args:
            draws, seed: How many times the data are redrawn, and from which seed.
            functions: Pyomo expressions by name, to evaluate in each draw.
            pool: The workers that run the draws.
            checkpoint: A folder that keeps each draw. The same call then goes on from there.
        """
        return bootstrap(self.local, draws, seed, functions, pool, checkpoint)

    def cross_check(self) -> CrossCheck:
        """The comparison with an estimate by the nested method, from the same start."""
        return cross_check(self.local)

    def with_inference(self, local: LocalOptimum) -> "Estimate":
        """This estimate with the standard errors and notes of the optimum `local`."""
        covariance, notes, marks = standard_errors.qualified_covariance(local)
        parameters = self.parameters.copy()
        if covariance is not None:
            parameters["std_error"] = np.sqrt(np.diag(covariance))
        if residuals := local.targets.residuals:
            notes += tuple(residuals.notes())
            with suppress(NoVariance):  # Where the objective is flat, a note says so already.
                parameters[FIRST_STAGE] = first_stage(local)
                notes += weak_among(parameters[FIRST_STAGE])
        if marks:
            parameters["note"] = marks
        is_zero = local.zero_targets()
        notes += _relative_to_zero(local.problem.objective.data, self.weights.to_numpy(), is_zero)
        return replace(
            self,
            parameters=parameters,
            covariance=covariance,
            notes=self.notes + notes,
            zero_targets=tuple(self.moments.index[is_zero]),
            zero_estimates=tuple(local.names[local.zero_estimates()]),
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
    problem, system, point, stopped = search.problem, search.system, search.point, search.stopped
    objective, end = problem.objective, Iterate(problem, point)
    must_be_stable = problem.eigenvalue_bound is not None
    solution = conclude(system, point, str(stopped or ""), must_be_stable=must_be_stable)
    status, message = stopped.status if stopped else solution.status, solution.message
    names, weights = objective.data.index, objective.root.T @ objective.root
    is_zero = objective.has_target & (objective.data.to_numpy() == 0)
    if status == Status.CONVERGED and (search.optimality or isinstance(search, NestedSearch)):
        message = f"{search.account()} The equations hold."
    elif status not in (Status.CONVERGED, Status.INTERRUPTED):
        is_zero = zero_targets_so_far(end)
        message = " ".join([message, *_relative_to_zero(objective.data, weights, is_zero)])
    dynamic, tables = [] if stopped else _dynamic_limits(search, solution), end.fit.tables
    values = pd.Series({name: solution.parameter_values[name] for name in system.free})
    last = [(search.steps + 1, search.round, end.objective)] if search.history else []
    history = pd.DataFrame(search.history + last, columns=["step", "round", "objective"])
    optimality = search.optimality and replace(search.optimality, iterations=search.iterations)
    solution = replace(solution, objective=end.objective, optimality=optimality)
    return Estimate(
        **vars(replace(solution, status=status, message=message)),
        parameters=pd.DataFrame({"estimate": values, "std_error": np.nan}).rename_axis("name"),
        moments=objective.moment_table(point),
        binding=(*dynamic, *binding_limits(system, point)),
        stability_binds=bool(dynamic),
        steps=search.steps,
        method=search.method,
        history=history.set_index("step"),
        tables={table.likelihood.name: table.frame() for table in tables},
        log_likelihood=sum(table.terms.log_likelihood for table in tables) if tables else None,
        weights=pd.DataFrame(weights, names, names),
        notes=tuple(_table_notes(search)),
        zero_targets=tuple(names[is_zero]),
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


def _dynamic_limits(search: Search, solution: Solution) -> list[str]:
    bound, plane, sentences = search.problem.eigenvalue_bound, search.problem.rate_plane, []
    if bound is not None and solution.stability:
        if solution.stability.eigenvalue > bound - ACTIVE_MARGIN:
            sentences.append(
                f"Stability binds: the eigenvalue centred on {solution.stability.centre} is held "
                f"at {bound:g}. A closer fit would be nearer to instability, or beyond it."
            )
        if plane and plane.at(search.point) > -ACTIVE_MARGIN:
            sentences.append(
                "Reach binds: a closer fit lies at equilibria that the law of motion stalls "
                "short of, or never reaches from its start."
            )
    return sentences


def _table_notes(search: Search) -> list[str]:
    notes = []
    for each in search.problem.objective.likelihoods:
        if count := len(missing := each.observations.missing):
            notes.append(
                f"The table '{each.name}' has no data for {count:,} "
                f"{'cells' if count > 1 else 'cell'}, left out of its likelihood: {cells(missing)}."
            )
        if isinstance(each, Gaussian) and each.estimates_std and not search.stopped:
            notes.append(
                f"The errors of the table '{each.name}' have an estimated standard deviation of "
                f"{each.std[0]:.4g}{' in logs' if each.in_logs else ''}."
            )
    return notes
