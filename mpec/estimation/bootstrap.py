"""The bootstrap: redraw the data, and estimate again from the estimate."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.equilibrium.solution import Status
from mpec.errors import InputError
from mpec.estimation.checkpoints import Checkpoint, Outcome, gather
from mpec.estimation.gmm import Targets
from mpec.estimation.iterate import Problem
from mpec.estimation.likelihoods import Gaussian, Likelihood
from mpec.estimation.local_optimum import Functions, LocalOptimum
from mpec.estimation.search import Search
from mpec.estimation.standard_errors import checked_level
from mpec.estimation.variance import needing_variance
from workpool import Pool

# Without it, the first draw would repeat the noise of data that were simulated from the same seed.
STREAM = 1979


@dataclass(frozen=True)
class Bootstrap:
    """The estimates from redrawn data.

    Attributes:
        estimates: The parameters, and any functions asked for, at the estimate.
        draws: The same in each draw that converged, by the draw's number.
        failures: The `status` and `message` of each draw that did not.
        notes: How many failed, and whatever else qualifies the result.
    """

    estimates: pd.Series = field(repr=False)
    draws: pd.DataFrame = field(repr=False)
    failures: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The draws' standard deviations, and their percentile intervals at this `level`."""
        tail = (1 - checked_level(level)) / 2
        usable = self.draws.notna().all() & (len(self.draws) > 1)
        spread = {
            "std_error": self.draws.std(),
            "lower": self.draws.quantile(tail),
            "upper": self.draws.quantile(1 - tail),
        }
        columns = {name: column.where(usable) for name, column in spread.items()}
        return pd.DataFrame({"estimate": self.estimates} | columns).rename_axis("name")


class _Job(NamedTuple):
    """What a worker needs. A draw depends on its number and the seed, and on nothing before it."""

    problem: Problem
    point: Floats
    targets: Targets
    noise: Floats
    seed: int

    def redrawn(self, number: int) -> Problem:
        random = np.random.default_rng([self.seed, number, STREAM])
        targets = self.targets.redrawn(random, self.noise)
        likelihoods = [each.redrawn(random) for each in self.problem.objective.likelihoods]
        return self.problem.changed(targets=targets, likelihoods=likelihoods)


def bootstrap(
    local: LocalOptimum,
    draws: int,
    seed: int,
    functions: Functions | None,
    pool: Pool | None,
    checkpoint: Path | str | None,
) -> Bootstrap:
    """Estimate again on each of `draws` redrawn sets of data, with the same weights."""
    if not all(isinstance(n, int | np.integer) for n in (draws, seed)) or draws < 2 or seed < 0:
        raise InputError(
            f"There cannot be {draws} draws from the seed {seed}. Ask for at least 2, from a seed "
            "of 0 or more."
        )
    with needing_variance("bootstrap"):
        _ = local.variance.meat
    system = local.system
    names, kernel = local.lower(functions) if functions else (pd.Index([]), None)
    for name in names.intersection(local.names):
        raise InputError(f"The function '{name}' has the name of a parameter. Give it another.")
    problem = replace(local.problem.changed(likelihoods=_unbiased(local)), rate_plane=None)
    job = _Job(problem, local.point, local.targets, local.targets.noise(local.covariance), seed)
    with local.working():
        # A resumed estimate may differ in its last digits, and its draws are as good as new ones.
        rounded, first = [f"{v:.3e}" for v in local.values.round(9)], _first_data(job)
        marks = local.first_problem.marks(local.start)
        kept = Checkpoint(checkpoint, *marks, "bootstrap", seed, rounded, first)
        outcomes = gather(_draw, job, range(draws), pool, kept, "draws")

    def row(point: Floats) -> Floats:
        extra = kernel.at(point, system.ranks(point)).values if kernel else np.empty(0)
        return np.append(system.levels(point)[system.parameters], extra)

    labels = [*local.names, *names]
    good = {n: each for n, each in enumerate(outcomes, 1) if each.status == Status.CONVERGED}
    bad = {n: (str(o.status), o.message) for n, o in enumerate(outcomes, 1) if n not in good}
    table = pd.DataFrame([row(o.point) for o in good.values()], list(good), labels, dtype=float)
    failures = pd.DataFrame(list(bad.values()), list(bad), ["status", "message"])
    table = table.where(np.isfinite(table))
    return Bootstrap(
        pd.Series(row(local.point), labels),
        table.rename_axis("draw"),
        failures.rename_axis("draw"),
        tuple(_notes(local, list(good.values()), failures)),
    )


def _draw(job: _Job, number: int) -> Outcome:
    try:
        search = Search(job.redrawn(number), job.point)
    except InputError as error:  # A statistic may be undefined in an unlucky sample.
        return Outcome(job.point, np.nan, Status.FAILED, str(error))
    search.refine()
    return search.outcome()


def _first_data(job: _Job) -> Floats:
    """A draw of the targets stands for how they are redrawn, in a checkpoint's key."""
    try:
        return job.redrawn(0).objective.targets.to_numpy().astype(np.float32).astype(float)
    except InputError:
        return np.empty(0)


def _unbiased(local: LocalOptimum) -> list[Likelihood]:
    """The likelihoods, with the noise of each estimated std corrected for the parameters fitted."""
    likelihoods = []
    for table in local.fit.tables:
        if isinstance(each := table.likelihood, Gaussian) and each.estimates_std:
            each = each.with_noise(local.variance.residual_share(table) ** -0.5)
        likelihoods.append(each)
    return likelihoods


def _notes(local: LocalOptimum, good: list[Outcome], failures: pd.DataFrame) -> list[str]:
    total = len(good) + len(failures)
    notes = [f"{len(good)} of {total} bootstrap draws converged."]
    if len(failures):
        counts = ", ".join(f"{n} {kind}" for kind, n in failures["status"].value_counts().items())
        notes.append(
            f"The other {len(failures)} ({counts}) are left out. They are likely to be the extreme "
            "ones, so the intervals may be too narrow."
        )
    bounded = (local.at_bound(each.point).any() for each in good)
    if held := sum(each.held or bound for each, bound in zip(good, bounded, strict=True)):
        notes.append(
            f"In {held} of them a bound or the need for stability binds. The bootstrap is not "
            "reliable at such a limit."
        )
    if local.targets.plain:
        notes.append("Targets without micro data were drawn from a normal distribution.")
    if local.targets.residuals:
        notes.append(
            "The instruments' moments were drawn from a normal distribution with their covariance. "
            "The draws keep the first stage as it is, so they are no remedy for weak instruments."
        )
    return notes
