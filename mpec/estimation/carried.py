"""Parameters that one estimation gives to another, with their covariance.

The second estimate θ minimises its objective at the *carried* values γ, which have the covariance
V. It moves with them by D = dθ/dγ = −H_θθ⁻¹ H_θγ, where H is the objective's Hessian along the
equilibrium. If the two samples are independent, and S is the covariance of θ for known γ,

    Var(θ) = S + D V Dᵀ,      Cov(θ, γ) = D V.

That is the two-step correction of Murphy and Topel (1985), with no term for a shared sample.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import select
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, listing, suggestion
from mpec.estimation import hypotheses, standard_errors
from mpec.estimation.estimator import estimate
from mpec.estimation.iterate import Problem
from mpec.estimation.local_optimum import ZERO_SHARE, Functions, LocalOptimum, Names
from mpec.estimation.objective import Objective
from mpec.estimation.result import Estimate
from mpec.estimation.variance import NoVariance
from mpec.solvers.linear import or_one

# Of the correlations: by how much rounding may spoil their symmetry, or push an eigenvalue below 0.
ROUNDING = 1e-6
MOST_NAMED = 8
CORRECTED = (
    "The errors and intervals allow for the error of {}, by the two-step correction. It assumes "
    "that the two samples are independent."
)
CALIBRATED = "The targets come with no sampling variance, so they are taken as exact."


class Carried:
    """Parameters that were estimated elsewhere, to be held at those values with their uncertainty.

    Args:
        values: By the names that they have in the model that takes them.
        covariance: Theirs, with those names on its rows and its columns.
        called: What a result's notes call them, in place of their names.
    """

    def __init__(
        self, values: Mapping[str, float] | pd.Series, covariance: pd.DataFrame, called: str = ""
    ) -> None:
        given, self._called = pd.Series(values, dtype=float), called
        names, self.values = given.index, {str(name): float(x) for name, x in given.items()}
        if names.empty or names.has_duplicates:
            raise InputError("Name one parameter or more to carry, and each only once.")
        self.covariance = pd.DataFrame(covariance).reindex(index=names, columns=names).astype(float)
        matrix = self.covariance.to_numpy()
        if len(unknown := names[~np.isfinite(np.diag(matrix)) | ~np.isfinite(given)]):
            raise InputError(
                f"There is no estimate with a standard error for {listing(unknown)}, so it cannot "
                "be carried. To take a value as exact, give it as any other parameter's."
            )
        if not _is_covariance(matrix):
            raise InputError(
                f"The covariance of {listing(names)} must be complete, symmetric and positive "
                "semi-definite. Check its entries."
            )

    @property
    def in_words(self) -> str:
        """Their names for a sentence, or those of their families if they are many."""
        families = dict.fromkeys(name.partition(".")[0] for name in self.values)
        return self._called or listing(families if len(self.values) > MOST_NAMED else self.values)

    @classmethod
    def of(cls, source: Estimate, parameters: Names | Mapping[str, str]) -> Self:
        """Some `parameters` of the estimate `source`: names, or its name for each of ours."""
        if not (isinstance(source, Estimate) and source.status == Status.CONVERGED):
            raise InputError(
                "Parameters are carried from an Estimate that has converged. That of a result "
                "folder is mpec.load_result(folder).estimate."
            )
        return cls.among(source.parameters["estimate"], source.covariance, parameters)

    @classmethod
    def among(
        cls,
        values: pd.Series,
        covariance: pd.DataFrame | None,
        parameters: Names | Mapping[str, str],
    ) -> Self:
        """Some `parameters`, as for `of`, among these `values` with their `covariance`."""
        if not isinstance(parameters, Mapping):
            names = [parameters] if isinstance(parameters, str) else parameters
            parameters = {name: name for name in names}
        pairs = [
            (ours + member.removeprefix(theirs), member)
            for ours, theirs in parameters.items()
            for member in _members(theirs, values.index)
        ]
        ours, theirs = [name for name, _ in pairs], [name for _, name in pairs]
        matrix = pd.DataFrame(covariance).reindex(index=theirs, columns=theirs)
        return cls(values[theirs].set_axis(ours), pd.DataFrame(matrix.to_numpy(), ours, ours))

    @classmethod
    def together(cls, *parts: "Carried") -> "Carried":
        """The parameters of all these `parts`, which are taken to be independent."""
        if len(parts) == 1:
            return parts[0]
        values = pd.concat([pd.Series(each.values) for each in parts])
        matrix = block_diag(*(each.covariance for each in parts))
        called = listing(each.in_words for each in parts)
        return cls(values, pd.DataFrame(matrix, values.index, values.index), called)

    def estimate(self, model: Model, targets: Any = None, **options: Any) -> Estimate:
        """The estimate of a `model`'s other parameters, with errors that allow for these.

        `targets` and the `options` are as for `mpec.estimate`.
        """
        fixed = options.pop("fixed", ())
        names = [fixed] if isinstance(fixed, str) else list(fixed)
        if both := [name for name in names if name in self.values]:
            raise InputError(f"{listing(both)} is both carried and fixed. Keep one of the two.")
        if isinstance(fixed, Mapping):
            return self.correct(estimate(model, targets, fixed={**fixed, **self.values}, **options))
        with model.restored(unless_finished=True):
            model.set_parameters(self.values)
            return self.correct(estimate(model, targets, fixed=[*names, *self.values], **options))

    def correct(self, second: Estimate) -> Estimate:
        """The estimate `second`, which held these parameters, with errors that allow for theirs."""
        self._require_held_in(second)
        local, names = second.local, self.in_words
        is_calibrated = np.isnan(np.diag(local.covariance)).all() and not second.tables
        try:
            own = 0 * local.variance.bread if is_calibrated else local.variance.sandwich
            joint = _Joint(local, second.weights, self, own)
        except NoVariance:  # The estimate's notes say why.
            return replace(second, notes=(*second.notes, f"So the error of {names} is left out."))
        covariance = joint.in_levels()
        parameters = second.parameters.assign(
            std_error=np.sqrt(np.diag(covariance))[: len(local.names)]
        )
        notes = second.notes
        if is_calibrated:
            notes = (*(each for each in notes if "no standard errors" not in each), CALIBRATED)
        found = replace(
            second,
            parameters=parameters,
            covariance=covariance,
            notes=(*notes, CORRECTED.format(names)),
        )
        return TwoStepEstimate(**vars(found), _joint=joint)

    def _require_held_in(self, second: Estimate) -> None:
        if isinstance(second, TwoStepEstimate):
            raise InputError("That estimate has been corrected already. Carry all at once.")
        for name, value in self.values.items():
            if name in second.parameters.index or second.parameter_values.get(name) != value:
                raise InputError(
                    f"That estimate did not hold '{name}' at its carried value, {value:g}. Give "
                    "the carried `values` as its `fixed`."
                )


class _Joint(LocalOptimum):
    """A second optimum `local` with the carried parameters free too, and the covariance of all.

    `own` is the covariance of its own parameters for known carried ones, as its point holds them.
    """

    def __init__(
        self, local: LocalOptimum, weights: pd.DataFrame, carried: Carried, own: Floats
    ) -> None:
        before, count = local.problem.objective, len(local.names)
        sides = (before.system.levels(x) for x in (before.system.lower, before.system.upper))
        limits = zip(*(side[before.system.parameters] for side in sides), strict=True)
        with local.working():
            before.system.load(local.point)
            system = before.system.select([*local.names, *carried.values])
            system = system.bounded(dict(zip(local.names, limits, strict=True)))
            instruments = [each.source for each in before.instrumented]
            objective = Objective(system, before.targets, weights, before.likelihoods, instruments)
            problem, point = (
                Problem(objective, local.problem.eigenvalue_bound),
                system.present_point(),
            )
        super().__init__(problem, point, local.targets, local.covariance, problem, point)
        units = self.level_derivatives[count:]
        moves = np.vstack([self._response_of(local), np.eye(len(units))]) / units
        self.of_carried = moves @ carried.covariance.to_numpy() @ moves.T
        # An estimate that the carried parameters leave alone has an error of rounding's size.
        is_unmoved = np.diag(self.of_carried)[:count] < (ZERO_SHARE * local.estimate_scale()) ** 2
        unmoved = np.flatnonzero(is_unmoved)
        self.of_carried[unmoved], self.of_carried[:, unmoved] = 0, 0
        # Intervals and Wald tests read the covariance from here.
        self.variance.sandwich = self.of_carried + np.pad(own, (0, len(units)))

    def in_levels(self) -> pd.DataFrame:
        units = np.where(self.at_bound(), np.nan, self.level_derivatives)
        covariance = self.variance.sandwich * np.outer(units, units)
        return pd.DataFrame((covariance + covariance.T) / 2, self.names, list(self.names))

    def _response_of(self, local: LocalOptimum) -> Floats:
        """D: first a move that keeps the limits that bind, and then the best one along them."""
        count, inside = len(local.names), ~local.at_bound()
        own, carried = np.split(self.constraint_jacobian[self.is_active], [count], axis=1)
        scale = local.parameter_scale * inside
        feasible = -scale[:, None] * (np.linalg.pinv(own * scale) @ carried)
        half = self.lagrangian_hessian(local.multipliers[0])[:count] / 2
        return feasible - local.variance.bread @ (half[:, :count] @ feasible + half[:, count:])


@dataclass(frozen=True, kw_only=True)
class TwoStepEstimate(Estimate):
    """An estimate whose `covariance` and intervals cover the carried parameters too.

    What would search again, and the J test, could only take those as known, and so are refused.
    """

    _joint: _Joint | None = field(default=None, repr=False, compare=False)

    def standard_errors(self, kind: standard_errors.Kind = "sandwich") -> pd.Series:
        """Errors of a `kind`, as for any estimate, with the part that is carried added."""
        if kind == "sandwich":
            return self.parameters["std_error"].copy()
        joint, errors = self._whole, super().standard_errors(kind)
        carried = np.diag(joint.of_carried) * joint.level_derivatives**2
        return (errors**2 + carried[: len(errors)]) ** 0.5

    def interval(self, functions: Functions | None = None, level: float = 0.95) -> pd.DataFrame:
        """Intervals at a `level`: of `functions`, or else of both steps' parameters."""
        return standard_errors.delta_intervals(self._whole, functions, level)

    def wald_test(self, hypothesis: Any) -> hypotheses.Test:
        """The Wald test of a `hypothesis` on either step's parameters."""
        return hypotheses.wald_test(self._whole, hypothesis)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "That would take the carried parameters as known. Use the standard errors, the "
            "delta-method intervals or a Wald test."
        )

    j_test = likelihood_ratio_test = anderson_rubin_test = _refuse
    profile_interval = anderson_rubin_set = bootstrap = _refuse

    @property
    def _whole(self) -> _Joint:
        _ = self.local  # It says why a result that was pickled has no inference.
        assert self._joint
        return self._joint

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_joint": None}


def _members(name: str, known: pd.Index) -> list[str]:
    try:
        return select(name, known, "parameter")
    except InputError:
        raise InputError(f"'{name}' was not estimated there. {suggestion(name, known)}") from None


def _is_covariance(matrix: Floats) -> bool:
    sizes = or_one(np.sqrt(np.abs(np.diag(matrix))))
    scaled = matrix / np.outer(sizes, sizes)
    is_symmetric = np.isfinite(scaled).all() and np.allclose(scaled, scaled.T, 0, ROUNDING)
    return bool(is_symmetric and np.linalg.eigvalsh(scaled).min() > -ROUNDING)
