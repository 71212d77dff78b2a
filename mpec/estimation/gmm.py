"""The data of the method of moments: targets, their sampling covariance, and the weights.

A *target* is the data's value of a moment: a plain number, from a `Sample`, or the zero of one of
`Instruments`. The *weights* are the matrix W of the objective (model − data)ᵀ W (model − data).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.equilibrium.names import flatten, spread
from mpec.errors import InputError, listing, suggestion
from mpec.estimation.instruments import Instruments, Residuals
from mpec.estimation.samples import Sample
from mpec.solvers.linear import or_one
from mpec.solvers.spectral import Spectrum, matrix_root

Source: TypeAlias = Mapping[str, Any] | pd.Series | Sample | Instruments
Given: TypeAlias = Source | Sequence[Source] | None
Covariance: TypeAlias = pd.DataFrame | Mapping[str, Any] | pd.Series | Floats
Weights: TypeAlias = (
    Literal["identity", "relative", "diagonal", "optimal", "two-step"]
    | Mapping[str, Any]
    | pd.Series
    | pd.DataFrame
    | Floats
)
FROM_COVARIANCE = ("diagonal", "optimal", "two-step")
# An eigenvalue of the moments' correlations below this is zero but for rounding.
DEPENDENT_EIGENVALUE = 1e-9
# A model that misses an identity among the targets by more standard errors than this lacks it.
MOST_IDENTITY_MISS = 1.0


class Targets:
    """The targets of all sources, as one Series `data`.

    `stated` is the covariance of those that are plain numbers, or a function that gives it.
    `residuals` has all the `Instruments`, if there are any.
    """

    def __init__(
        self, given: Given, stated: Covariance | Callable[[Any], Covariance] | None
    ) -> None:
        sources = [] if given is None else given if isinstance(given, list | tuple) else [given]
        self.samples = [source for source in sources if isinstance(source, Sample)]
        self.instruments = [source for source in sources if isinstance(source, Instruments)]
        self.residuals = Residuals(self.instruments) if self.instruments else None
        self.stated = stated
        pairs = [pair for source in sources for pair in _entries(source)]
        self.data = pd.Series([value for _, value in pairs], [n for n, _ in pairs], dtype=float)
        if self.data.index.has_duplicates:
            twice = listing(self.data.index[self.data.index.duplicated()])
            raise InputError(f"The moment {twice} has two targets. Keep one.")
        sampled = {name for sample in self.samples for name in sample.targets.index}
        # The moments that have no observations to redraw, and so get normal errors.
        self.normal = [name for name in self.data.index if name not in sampled]
        self._instrumented = self.residuals.names if self.residuals else pd.Index([])
        self.plain = [name for name in self.normal if name not in self._instrumented]
        if stated is not None and not self.plain:
            raise InputError(
                "A covariance is given, but no target is a plain number: a Sample, Instruments or "
                "a likelihood brings its own. Leave it out."
            )

    def require_residuals(self, use: str) -> Residuals:
        """The `residuals`, without which there is no such `use`."""
        if self.residuals is None:
            raise InputError(f"There can be no {use}, as the targets include no Instruments.")
        return self.residuals

    def covariance(
        self, estimate: Any = None, residuals: Floats | None = None, *, recentred: bool = False
    ) -> pd.DataFrame:
        """Of all the targets, with NaN on the diagonal where it is not known.

        Sources are independent, but for the instruments, whose `residuals` have these values.
        `recentred` measures the samples around the estimate's moments.
        """
        names = self.data.index
        whole = pd.DataFrame(np.diag(np.full(len(names), np.nan)), names, names)
        for sample in self.samples:
            own = sample.targets.index
            around = estimate.moments["model"][own] if recentred else None
            whole.loc[own, own] = sample.covariance(around).loc[own, own]
        if self.residuals and residuals is not None:
            whole.loc[self._instrumented, self._instrumented] = self.residuals.covariance(residuals)
        if self.stated is not None:
            stated = self.stated(estimate) if callable(self.stated) else self.stated
            block = _checked(stated, self.plain)
            whole.loc[block.index, block.columns] = block
        return whole

    def noise(self, covariance: pd.DataFrame) -> Floats:
        """C with CᵀC equal to the covariance of the targets that get normal errors.

        Rounding cannot permute or flip this root, so a seed gives the same draws in any units.
        """
        root = matrix_root(covariance.loc[self.normal, self.normal].fillna(0).to_numpy())
        sizes = np.linalg.norm(root, axis=0)
        _, values, vectors = np.linalg.svd(root / or_one(sizes), full_matrices=False)
        return vectors.T * values @ vectors * sizes

    def first_weights(self, weights: Weights) -> Weights:
        """The weights to search with first, where a name stands for some from the covariance.

        Instruments have those of two-stage least squares, unless their moments are given weights.
        """
        if self.residuals is None:
            return self._first_weights(weights, self.data)
        names, others = self.data.index, self.data.drop(self._instrumented)
        if isinstance(weights, Mapping | pd.Series):
            weights = spread(dict(weights), names, "targeted moment")
            if not self._instrumented.intersection(list(weights)).empty:
                return weights
        elif not isinstance(weights, str):
            return weights
        elif weights == "two-step":
            self.residuals.require_invertible("two-step weights")
        elif weights == "optimal" or (others.empty and weights != "identity"):
            raise InputError(
                f"Instruments take no weights named '{weights}'. Leave the weights out, for "
                "two-stage least squares, or choose two-step."
            )
        whole = self.residuals.weights.reindex(index=names, columns=names, fill_value=0.0)
        if len(others):
            whole.loc[others.index, others.index] = _matrix(
                self._first_weights(weights, others), others
            )
        return whole

    def second_weights(self, covariance: pd.DataFrame) -> pd.DataFrame:
        """Those of the second step, from the `covariance` at the first."""
        self._require_enough_units(covariance)
        return from_covariance("two-step", covariance)

    def _first_weights(self, weights: Weights, data: pd.Series) -> Weights:
        if not isinstance(weights, str):
            return weights
        # Only a weight that is given as zero excuses a target that is not finite.
        for name, value in data[~np.isfinite(data)].items():
            raise no_target(str(name), value)
        if weights not in FROM_COVARIANCE:
            return weights
        if callable(self.stated):
            if weights == "two-step":
                return "identity"
            raise InputError(
                f"The weights '{weights}' need the covariance before there is an estimate to "
                "compute it from. Choose two-step."
            )
        covariance = self.covariance().loc[data.index, data.index]
        whole = from_covariance(weights, covariance)
        if weights != "diagonal":
            self._require_enough_units(covariance)
        return from_covariance("diagonal", covariance) if weights == "two-step" else whole

    def _require_enough_units(self, covariance: pd.DataFrame) -> None:
        """A covariance that is singular for lack of data has no identity to set aside."""
        for sample in self.samples:
            own = sample.targets.index
            rank = len(own) - len(identities(covariance.loc[own, own]))
            if len(own) > rank >= sample.degrees_of_freedom:
                raise InputError(
                    f"The moments {listing(own)} come from too few observations or clusters for "
                    "their covariance to be inverted. Use fewer moments, or diagonal weights."
                )

    def redrawn(self, random: np.random.Generator, noise: Floats) -> pd.Series:
        """A bootstrap draw: samples are resampled, and the other targets get normal errors."""
        data = self.data.copy()
        for sample in self.samples:
            drawn = sample.redraw(random)
            data[drawn.index] = drawn
        data[self.normal] += random.normal(size=len(noise)) @ noise
        return data


def _entries(source: Source) -> list[tuple[str, float]]:
    given = source.targets if isinstance(source, Sample | Instruments) else source
    if isinstance(given, pd.Series) and given.index.has_duplicates:
        return list(given.items())
    entries = flatten(given, "targets")
    for name, value in entries.items():
        if not (isinstance(value, int | float | np.number)):
            raise no_target(name, value)
    return list(entries.items())


def no_target(name: str, value: Any) -> InputError:
    """The error for a target that is not a finite number."""
    return InputError(f"The target of '{name}' is {value!r}. Give a number, or leave it out.")


def _checked(stated: Covariance, names: list[str]) -> pd.DataFrame:
    """The stated covariance of those of `names` that it covers."""
    try:
        matrix = _labelled(stated, names).astype(float)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"The covariance cannot be read ({error}). Give a DataFrame by moment, variances by "
            f"name, or a {len(names)} × {len(names)} matrix in the order of the targets."
        ) from None
    if matrix.index.has_duplicates or matrix.columns.has_duplicates:
        raise InputError("The covariance lists a moment twice. Keep one row and one column.")
    known = [name for name in names if name in matrix.index]
    if not known:
        hint = suggestion(str(matrix.index[0]), names) if len(matrix) else ""
        raise InputError(f"The covariance names none of the targets. {hint}".strip())
    matrix = matrix.reindex(index=known, columns=known)
    known = [name for name in known if not np.isnan(matrix.loc[name, name])]
    matrix = matrix.loc[known, known]
    if len(bad := matrix.index[~np.isfinite(matrix).all(axis=1) | (np.diag(matrix) < 0)]):
        raise InputError(
            f"The covariance of {listing(bad)} has a missing entry or a negative variance. "
            "Give every entry, with 0 for moments that are independent."
        )
    _require_semidefinite(matrix.to_numpy(), "The covariance")
    return matrix


def _labelled(stated: Covariance, names: list[str]) -> pd.DataFrame:
    if isinstance(stated, pd.DataFrame):
        return stated
    if isinstance(stated, Mapping | pd.Series):
        variances = pd.Series(flatten(stated, "variances"), dtype=float)
        return pd.DataFrame(np.diag(variances), variances.index, variances.index)
    matrix = np.asarray(stated, float)
    return pd.DataFrame(np.diag(matrix) if matrix.ndim == 1 else matrix, names, names)


def weight_root(weights: Weights, data: pd.Series) -> Floats:
    """C with CᵀC = W, for the moments in the order of `data`."""
    matrix = _matrix(weights, data)
    if not np.isfinite(matrix).all():
        bad = data.index[~np.isfinite(matrix).all(axis=1)]
        raise InputError(f"The moment {listing(bad)} has no weight. Give it a finite one.")
    diagonal = np.diag(matrix)
    if (diagonal < 0).any():
        bad = data.index[diagonal < 0]
        raise InputError(f"The weight of {listing(bad)} is negative. Make it zero or more.")
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return np.diag(np.sqrt(diagonal))[diagonal > 0]
    _require_semidefinite(matrix, "The weighting matrix")
    return matrix_root(matrix)


def _require_semidefinite(matrix: Floats, what: str) -> None:
    sizes = np.sqrt(or_one(np.diag(matrix)))
    unit = matrix / np.outer(sizes, sizes)
    if unit.size and (np.abs(unit - unit.T).max() > 1e-6 or np.linalg.eigvalsh(unit)[0] < -1e-10):
        raise InputError(
            f"{what} is not symmetric and positive semi-definite, as it must be. Check how it was "
            "computed, and that it was not rounded."
        )


def from_covariance(kind: str, covariance: pd.DataFrame) -> pd.DataFrame:
    """The inverse of the variances for "diagonal", and else of the whole covariance.

    Where that is singular, it is the Moore-Penrose inverse of the correlations, free of units.
    """
    names, variances = covariance.index, np.diag(covariance)
    if len(unknown := names[~(variances > 0)]):
        raise InputError(
            f"The weights '{kind}' need a positive sampling variance for every target, and "
            f"there is none for {listing(unknown)}. "
            "Give a covariance or a Sample (in a table, a column std_error), or other weights."
        )
    if kind == "diagonal":
        return pd.DataFrame(np.diag(1 / variances), names, names)
    root = inverse_root(covariance.to_numpy())
    return pd.DataFrame(root.T @ root, names, names)


def inverse_root(covariance: Floats) -> Floats:
    """C with CᵀC equal to that generalised inverse, and a row for each independent moment."""
    _, sizes, values, vectors = Spectrum.of(covariance)
    kept = values >= DEPENDENT_EIGENVALUE
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sizes


def identities(covariance: pd.DataFrame) -> Floats:
    """The combinations of moments that do not vary, a row each, in units of their errors."""
    spectrum = Spectrum.of(covariance.fillna(0).to_numpy())
    return spectrum.vectors[:, spectrum.values < DEPENDENT_EIGENVALUE].T


def identity_notes(covariance: pd.DataFrame, misses: Floats) -> tuple[str, ...]:
    """What a generalised inverse sets aside. It is refused if the model `misses` by much there.

    The estimate would then depend on which generalised inverse was taken.
    """
    if not len(null := identities(covariance)):
        return ()
    involved = listing(covariance.index[np.linalg.norm(null, axis=0) > 1e-3], 14)
    cause = f"The moments {involved} depend on each other"
    if np.linalg.norm(null @ (misses / np.sqrt(or_one(np.diag(covariance))))) > MOST_IDENTITY_MISS:
        raise InputError(
            f"{cause} in the data, as shares that sum to one do, but not in the model. A "
            f"generalised inverse would hide that misfit. Leave out {len(null)} of them, or use "
            "diagonal weights."
        )
    return (
        f"{cause}, so the weights are a generalised inverse of their covariance. The "
        f"{len(covariance)} moments count as {len(covariance) - len(null)}.",
    )


def _matrix(weights: Weights, data: pd.Series) -> Floats:
    names = list(data.index)
    if isinstance(weights, str):
        return np.diag(_named(weights, data))
    if isinstance(weights, pd.DataFrame):
        return weights.reindex(index=names, columns=names).to_numpy(float)
    if isinstance(weights, Mapping | pd.Series):
        given = spread(dict(weights), names, "targeted moment")
        return np.diag(np.array([given.get(name, np.nan) for name in names], float))
    matrix = np.asarray(weights, float)
    if matrix.shape not in ((len(names),), (len(names), len(names))):
        raise InputError(
            f"The weights have shape {matrix.shape}, but there are {len(names)} targets. "
            "Give one weight for each, or a square matrix."
        )
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def _named(name: str, data: pd.Series) -> Floats:
    if name == "identity":
        return np.ones(len(data))
    if name != "relative":
        raise InputError(
            f"The weights '{name}' are unknown. Choose from: identity, relative, "
            f"{listing(FROM_COVARIANCE)}."
        )
    if (data == 0).any():
        raise InputError(
            f"The target of {listing(data.index[data == 0])} is 0, so it has no relative weight. "
            "Use identity weights, or give your own."
        )
    return 1 / data.to_numpy() ** 2
