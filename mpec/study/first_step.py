"""The first step of a two-step model: a small GMM estimate for each place, from its own sample.

A result keeps one row for each place. Beside the estimates it has their *evidence*: the sample's
moments with their covariance, and the model's solution. So an audit evaluates each estimate
again, with no search and no sample.
"""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import combinations_with_replacement, islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import bdtrc

from mpec.audit.estimate import optimum_findings
from mpec.audit.findings import CAUTION, Finding, not_checked
from mpec.equilibrium.model import assign
from mpec.equilibrium.names import labelled
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, ModelError, SolveError, listing
from mpec.estimation.estimator import Estimator
from mpec.estimation.result import Estimate
from mpec.estimation.samples import Sample
from mpec.study.study import Study
from workpool import Pool

log = logging.getLogger(__name__)

# How the names of the columns of evidence begin.
COVARIANCE, MOMENT, MOMENT_COVARIANCE = "covariance.", "moment.", "moment_covariance."
SOLUTION, ATTEMPT = "solution.", "solution_of_attempt"
EVIDENCE = COVARIANCE, MOMENT, MOMENT_COVARIANCE, SOLUTION, ATTEMPT
TESTS, J_TEST_LEVEL = ["j_statistic", "j_p_value", "at_bound"], 0.05
# A number that is evaluated again may differ by this share of itself, or of its standard errors.
TOLERANCE = 1e-5
AGAIN = "Estimate them again, from the run file"
# Places may share one Pyomo model, so that it is compiled once, and a worker may have threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class FirstStep:
    """How some parameters are estimated place by place, with optimal weights.

    Attributes:
        name: What is estimated, such as `"frictions"`.
        sample: A function of a place's observations that gives their `Sample`.
        study: A function of a place's facts and of its moments, both Series by name. It gives a
            `Study` with the model at its start, whose `functions` are what is estimated; by
            default the parameters are. Or it yields several, to be tried in turn.
        remedy: What to tell a user if a place has no estimate.
    """

    name: str
    sample: Callable[[Any], Sample]
    study: Callable[[pd.Series, pd.Series], Study | Iterable[Study]]
    remedy: str = "Check their data, or leave them out."

    def estimate(
        self, observations: Mapping[str, Any], facts: pd.DataFrame, pool: Pool | None = None
    ) -> "PlaceEstimates":
        """The estimates from the `observations` of each place in `facts`, a table by id.

        They are shared among the workers of the `pool`.
        """
        self._check(observations, facts)
        # As objects, so that a whole number stays one.
        items = [(observations[place], known) for place, known in facts.astype(object).iterrows()]
        rows = dict[Any, dict[str, Any] | str]()
        with nullcontext(pool) if pool else Pool() as workers:
            for position, row in workers.map(FirstStep._row, self, items):
                rows[facts.index[position]] = row
                log.info("Estimated the %s of %d of %d places", self.name, len(rows), len(facts))
        if failed := [place for place in facts.index if isinstance(rows[place], str)]:
            raise InputError(
                f"The {self.name} of {listing(failed)} have no estimate. In {failed[0]}: "
                f"{rows[failed[0]]} {self.remedy}"
            )
        table = pd.DataFrame([rows[place] for place in facts.index], facts.index)
        if taken := [x for x in facts if x in (*table, "id") or str(x).startswith(EVIDENCE)]:
            raise ModelError(f"The facts of the {self.name} have {listing(taken)}. Rename that.")
        return PlaceEstimates(self, table.join(facts).rename_axis("id"))

    def _check(self, observations: Mapping[str, Any], facts: pd.DataFrame) -> None:
        if not (isinstance(facts, pd.DataFrame) and len(facts) and facts.index.is_unique):
            raise ModelError(
                f"The facts of the {self.name} must be a DataFrame with one row for each place, "
                "by id. It may have no columns."
            )
        for lack, places in (
            ("observations", [x for x in facts.index if x not in observations]),
            ("row of facts", [x for x in observations if x not in facts.index]),
        ):
            if places:
                raise InputError(
                    f"The {self.name} of {listing(places)} cannot be estimated with no {lack}. "
                    "Give the observations and the facts of the same places."
                )

    def _row(self, item: tuple[Any, pd.Series]) -> dict[str, Any] | str:
        """A place's estimates and evidence, or else why it has none."""
        (observations, facts), cause = item, ""
        try:
            sample = self.sample(observations)
            moments, covariance = sample.targets, sample.covariance()
        except InputError as error:
            return str(error)
        evidence = {**moments.add_prefix(MOMENT), **_cells(MOMENT_COVARIANCE, covariance)}
        with _ONE_AT_A_TIME:
            for attempt, study in enumerate(self._studies(facts, moments)):
                try:
                    with study.model.restored():
                        found = _estimator(study, moments, covariance).estimate()
                        solution = {name: leaf.value for name, leaf in _solution(study).items()}
                        return _reported(study, found) | evidence | solution | {ATTEMPT: attempt}
                except (SolveError, InputError) as error:
                    cause = str(error)
        return cause

    def _fault(self, row: pd.Series, facts: pd.Series) -> str:
        """What is wrong with a place's row, in words; empty if nothing is."""
        names = [name.removeprefix(MOMENT) for name in row.index if name.startswith(MOMENT)]
        moments = pd.Series({name: row[MOMENT + name] for name in names}, dtype=float).dropna()
        covariance = _matrix(row, MOMENT_COVARIANCE, list(moments.index))
        study = next(islice(self._studies(facts, moments), max(row[ATTEMPT], 0), None), None)
        if study is None:
            return f"its {ATTEMPT} is none that the model makes."
        with study.model.restored():
            for name, leaf in _solution(study).items():
                assign(leaf, row[name])
            found = _estimator(study, moments, covariance).evaluate()
            if found.status != Status.CONVERGED:
                return found.message
            if failed := [each for each in optimum_findings(found) if each.passed is False]:
                return failed[0].detail
            due = _reported(study, found)
        for name, size in _sizes(due).items():
            if not np.isclose(row[name], due[name], TOLERANCE, TOLERANCE * size, equal_nan=True):
                return f"{name} is {row[name]:.8g}, but should be {due[name]:.8g}."
        return ""

    def _studies(self, facts: pd.Series, moments: pd.Series) -> Iterator[Study]:
        given = self.study(facts, moments)
        for study in given if isinstance(given, Iterable) else [given]:
            if not isinstance(study, Study):
                raise ModelError(f"The `study` of the {self.name} must give an mpec.Study.")
            yield study


@dataclass(frozen=True)
class PlaceEstimates:
    """What a first `step` found: its `rows` by id, with their evidence."""

    step: FirstStep
    rows: pd.DataFrame

    def __post_init__(self) -> None:
        if len(blank := self.rows.index[self.rows[self.names].isna().any(axis=1)]):
            name = self.step.name
            raise InputError(f"The kept {name} of {listing(blank)} are missing. {AGAIN}.")

    @property
    def table(self) -> pd.DataFrame:
        """By id: each estimate X, `X_std_error`, the J test, `at_bound`, and the facts."""
        return self.rows[[name for name in self.rows if not str(name).startswith(EVIDENCE)]]

    @property
    def names(self) -> list[str]:
        """What is estimated in each place; empty in a folder from before evidence was kept."""
        return [name for name in self.table if f"{COVARIANCE}{name}.{name}" in self.rows]

    @property
    def values(self) -> pd.Series:
        """Every estimate, as a member of a family over places: `X.id`, or `X.k,id` for `X.k`."""
        names, rows = self.names, self.rows
        keys = [f"{x}{',' if '.' in x else '.'}{place}" for place in rows.index for x in names]
        return pd.Series(rows[names].to_numpy(float).ravel(), keys)

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the `values`. The places' samples are taken to be independent."""
        names, keys = self.names, self.values.index
        blocks = (_matrix(row, COVARIANCE, names) for _, row in self.rows.iterrows())
        return pd.DataFrame(block_diag(*blocks), keys, keys)

    @property
    def notes(self) -> list[str]:
        """Sentences on the J tests, and on any bound that binds."""
        notes, tested = [], self.rows["j_p_value"].dropna()
        if len(tested):
            rejected = (tested < J_TEST_LEVEL).sum()
            # Among many places, some reject by chance.
            by_chance = not rejected or bdtrc(rejected - 1, len(tested), J_TEST_LEVEL) >= 0.05
            notes.append(
                f"{'' if by_chance else CAUTION}The J test rejects the model of the "
                f"{self.step.name} at {J_TEST_LEVEL:.0%} in {rejected} of {len(tested)} places."
            )
        if len(bounded := self.rows.index[self.rows["at_bound"]]):
            notes.append(
                f"{CAUTION}A bound holds the {self.step.name} of {listing(bounded)}, and their "
                "errors take it as known."
            )
        return notes

    def finding(self) -> Finding:
        """Whether each place's estimate is the optimum for its moments, with the errors stated."""
        name, faults = f"estimates of {self.step.name}", []
        if not self.names:
            return not_checked(f"an earlier version kept no moments. {AGAIN}", name)[0]
        found = [*self.names, *(f"{x}_std_error" for x in self.names), *TESTS]
        facts = [x for x in self.table if x not in found]
        for place, row in self.rows.iterrows():
            try:
                with _ONE_AT_A_TIME:
                    fault = self.step._fault(row, row[facts])
            except (InputError, KeyError) as error:
                fault = f"its row cannot be evaluated. {error}"
            faults += [f"In {place}: {fault}"] if fault else []
        sound = f"In all {len(self.rows)} places they are optima, with the errors that are stated."
        return Finding(name, not faults, faults[0] if faults else sound, tuple(faults[1:]))


def _estimator(study: Study, moments: pd.Series, covariance: pd.DataFrame) -> Estimator:
    return Estimator(study.model, moments, covariance=covariance, weights="optimal")


def _solution(study: Study) -> dict[str, Any]:
    return {SOLUTION + name: leaf for name, leaf in labelled(study.model.unfixed()).items()}


def _reported(study: Study, found: Estimate) -> dict[str, Any]:
    if found.covariance is None:
        raise InputError(" ".join(found.notes))
    functions = study.functions or {name: study.model.parameters[name] for name in found.covariance}
    values, slopes, _ = found.local.linearised(functions)
    covariance = slopes @ found.local.variance.sandwich @ slopes.T
    errors = pd.Series(np.sqrt(np.diag(covariance).clip(min=0)), values.index)
    statistic = p_value = np.nan
    if len(found.moments) > len(found.parameters):
        statistic, p_value = (test := found.j_test()).statistic, test.p_value
    return {
        **values,
        # What has no variance is held by a bound, and is not known to be exact.
        **errors.where(errors > 0).add_suffix("_std_error"),
        **dict(zip(TESTS, (statistic, p_value, bool(found.binding)), strict=True)),
        **_cells(COVARIANCE, pd.DataFrame(covariance, values.index, values.index)),
    }


def _sizes(reported: dict[str, Any]) -> dict[str, float]:
    """What to measure each number against, as it may be zero but for rounding."""
    names = [name for name in reported if f"{name}_std_error" in reported]
    errors = pd.Series({name: reported[f"{name}_std_error"] for name in names}).fillna(0)
    products = pd.DataFrame(np.outer(errors, errors), names, names)
    return dict.fromkeys(reported, 0.0) | dict(errors) | _cells(COVARIANCE, products)


def _cells(prefix: str, matrix: pd.DataFrame) -> dict[str, float]:
    """The upper triangle of a symmetric matrix, as columns."""
    values = matrix.to_numpy()[np.triu_indices(len(matrix))]
    return dict(zip(_columns(prefix, list(matrix)), values, strict=True))


def _matrix(row: pd.Series, prefix: str, names: list[str]) -> pd.DataFrame:
    upper = np.zeros((len(names), len(names)))
    upper[np.triu_indices(len(names))] = row[_columns(prefix, names)]
    return pd.DataFrame(upper + np.triu(upper, 1).T, names, names)


def _columns(prefix: str, names: list[Any]) -> list[str]:
    return [f"{prefix}{one}.{other}" for one, other in combinations_with_replacement(names, 2)]
