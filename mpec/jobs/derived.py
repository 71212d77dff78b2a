"""What follows from an estimate with little more work. The audit computes it all again."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

import pandas as pd

from mpec.equilibrium.names import index_text
from mpec.equilibrium.solution import Status
from mpec.errors import InputError
from mpec.estimation.hypotheses import Test
from mpec.estimation.result import Estimate
from mpec.files.settings import Estimation
from mpec.files.tables import file_name
from mpec.jobs.stored import PARAMETERS
from mpec.study.subject import Subject

MOMENTS, WEIGHTS, INTERVALS = "moments.csv", "weights.csv", "intervals.csv"
COVARIANCE, ELASTICITIES, SENSITIVITY = "covariance.csv", "elasticities.csv", "sensitivity.csv"
IDENTIFICATION, TESTS, SLOPES = "identification.csv", "tests.csv", "moment_slopes.csv"
# Of the definitions behind these tables. A folder that names none has the first, which gave
# elasticities at zeros and another matrix for the outer product.
REVISION = 2
# The p-value below which a report says that the J test rejects.
REJECTED = 0.05


class Derived(NamedTuple):
    """`tables` are those that apply, by file. `notes` say why one that was asked for does not."""

    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...] = ()


def derive(estimate: Estimate, subject: Subject) -> Derived:
    wishes, functions = subject.run.settings.estimation, subject.study.functions
    found, notes = {PARAMETERS: estimate.parameters.copy(), MOMENTS: estimate.moments}, []
    for name, table in estimate.tables.items():
        found[f"fitted/{file_name(name)}.csv"] = _keyed_by_text(table)
    if wishes.weights == "two-step" and len(estimate.moments):
        found[WEIGHTS] = _matrix(estimate.weights)
    if estimate.status != Status.CONVERGED:
        return Derived(found)

    if estimate.covariance is not None:
        found[COVARIANCE] = _matrix(estimate.covariance)
        found[INTERVALS] = estimate.interval(level=wishes.level).rename_axis("name")
        if functions:
            try:
                found[INTERVALS] = pd.concat(
                    [found[INTERVALS], estimate.interval(functions, wishes.level)]
                )
            except InputError as error:
                notes.append(f"The functions' intervals are left out. {error}")
        for kind in wishes.other_errors:
            try:
                found[PARAMETERS][f"std_error_{kind}"] = estimate.standard_errors(kind)
            except InputError as error:
                notes.append(f"The errors of the kind '{kind}' are left out. {error}")
    if len(estimate.moments):
        found[ELASTICITIES] = _matrix(estimate.elasticities())
        found[SLOPES] = _matrix(estimate.slopes())
        with suppress(InputError):  # There is none where the objective is flat.
            found[SENSITIVITY] = _matrix(estimate.sensitivity())
    strengths = pd.Series(estimate.identification().strengths, name="strength")
    found[IDENTIFICATION] = strengths.set_axis(strengths.index + 1).rename_axis("rank").to_frame()
    if len(tests := _tests(estimate, wishes, notes)):
        found[TESTS] = tests
    return Derived(found, tuple(notes))


def record(estimate: Estimate, truth: pd.Series | None = None) -> dict[str, Any]:
    entries = {
        "job": "estimate",
        "inference_revision": REVISION,
        "mean_gap": estimate.mean_gap,
        "zero_targets": estimate.zero_targets,
        "zero_estimates": estimate.zero_estimates,
        "log_likelihood": estimate.log_likelihood,
        "j_test": j_test(estimate),
        "stability_binds": estimate.stability_binds,
        "binding": estimate.binding,
        "steps": estimate.steps,
        "optimality": estimate.optimality and asdict(estimate.optimality),
    }
    if estimate.status == Status.CONVERGED:
        identification = estimate.identification()
        entries["identification"] = {
            "identified": identification.identified,
            "weak": identification.weak,
        }
    if truth is not None:
        entries["truth"] = truth[estimate.parameters.index].to_dict()
    return entries


def j_test(estimate: Estimate) -> dict[str, float] | None:
    """None where it does not apply."""
    try:
        return _figures(estimate.j_test())
    except InputError:
        return None


def _tests(estimate: Estimate, wishes: Estimation, notes: list[str]) -> pd.DataFrame:
    """Those that apply. `notes` gains a sentence for one that was asked for and does not."""
    rows = {("the moments hold", "J"): figures} if (figures := j_test(estimate)) else {}
    kinds = {"Wald": estimate.wald_test, "likelihood ratio": estimate.likelihood_ratio_test}
    for name, values in wishes.hypotheses.items():
        for kind, test in kinds.items():
            try:
                rows[name, kind] = _figures(test(values))
            except InputError as error:
                notes.append(f"The {kind} test of '{name}' is left out. {error}")
    keys = pd.MultiIndex.from_tuples(list(rows), names=["hypothesis", "test"])
    return pd.DataFrame(list(rows.values()), keys)


def _figures(test: Test) -> dict[str, float]:
    freedom = float(test.degrees_of_freedom)
    return {
        "statistic": float(test.statistic),
        "degrees_of_freedom": int(freedom) if freedom.is_integer() else freedom,
        "p_value": float(test.p_value),
    }


def _matrix(table: pd.DataFrame) -> pd.DataFrame:
    key = "name"
    while key in map(str.casefold, map(str, table.columns)):
        key += "_"
    return table.rename_axis(index=key, columns=None)


def _keyed_by_text(table: pd.DataFrame) -> pd.DataFrame:
    levels = [table.index.get_level_values(n) for n in range(table.index.nlevels)]
    names = [str(level.name or "").strip() for level in levels]
    headers = ["", *table.columns, *map(str.casefold, names)]
    if len(set(headers)) < len(headers):
        names = ["key"] if len(names) == 1 else [f"key_{n + 1}" for n in range(len(names))]
    keys = [
        pd.Index(map(index_text, lv), name=name) for lv, name in zip(levels, names, strict=True)
    ]
    return table.set_index(keys)
