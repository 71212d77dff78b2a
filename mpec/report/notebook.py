"""Results in a notebook: the verdict, and then the first rows of the main tables."""

from collections.abc import Iterable
from functools import singledispatch

import pandas as pd

from mpec.audit.cautions import estimate_cautions, growth_cautions
from mpec.audit.findings import Audit, Finding, caution, plain_notes, unevaluated
from mpec.display import number
from mpec.equilibrium.dimensions import tidy_tables
from mpec.equilibrium.solution import Solution, Status
from mpec.errors import InputError, counted
from mpec.estimation.result import Estimate
from mpec.experiments.results import Decomposition, Experiment, Sweep
from mpec.jobs.experiments import ExperimentResult
from mpec.jobs.solve import RunResult
from mpec.jobs.verdict import audit_loaded
from mpec.report.blocks import Banner, Blocks, Checks, Facts, Note, PageTable, templates
from mpec.report.formatting import header
from mpec.report.verdict import failures, headline_figures, sound, unconverged
from mpec.study.lab import StoredResult

# Of each table, so that a cell's output stays short.
MOST_ROWS = 20


def html(result: object) -> str:
    """A result as HTML for a notebook."""
    template = templates().get_template("notebook.html")
    return template.render(blocks=list(_blocks(result)), most_rows=MOST_ROWS)


@singledispatch
def _blocks(result: object) -> Blocks:
    raise NotImplementedError(type(result).__name__)


@_blocks.register
def _solution(result: Solution, audit: Audit | None = None) -> Blocks:
    yield from _verdict(result, audit)
    title = "Variables" if result.status == Status.CONVERGED else "Last iterate"
    yield PageTable(title, result.variables)


@_blocks.register
def _estimate(result: Estimate, audit: Audit | None = None) -> Blocks:
    audit = audit or unevaluated(*_cautions(result))
    fit = {"mean_gap": result.mean_gap, "log_likelihood": result.log_likelihood}
    yield from _verdict(result, audit, **fit)
    yield from map(Note, plain_notes(result.notes, audit))
    title = "Estimates" if result.status == Status.CONVERGED else "Last iterate"
    yield from _table(title, result.parameters)
    yield from _table("Moments", result.moments)


@_blocks.register
def _experiment(result: Experiment) -> Blocks:
    yield from _counterfactual(result, result.notes)
    yield from _table("Totals", result.totals)
    yield from _table("Summary", result.summary)
    yield from _outcomes("Changes by place", result.places, "_pct")
    yield from _table("What was changed", result.changed)


@_blocks.register
def _sweep(result: Sweep) -> Blocks:
    reached = result.table["status"] == Status.CONVERGED
    headline = f"Converged at {reached.sum():,} of {counted(len(reached), 'value')}"
    if reached.all() and not result.table["jumped"].any():
        yield sound(headline, "", result.cautions)
    else:
        yield Banner(headline, "", "caution" if reached.any() else "bad")
    yield from map(Note, result.notes)
    yield from _table(f"As {result.table.index.name} varies", result.table)


@_blocks.register
def _decomposition(result: Decomposition) -> Blocks:
    yield from _counterfactual(result.whole, result.notes)
    if len(result.totals):
        yield from _table("The parts of each total, in points of its baseline", result.totals)
    else:
        yield from _table("The parts by place, in points of the baseline", result.places)


@_blocks.register
def _audit(result: Audit) -> Blocks:
    headline = result.verdict.rstrip(".")
    yield sound(headline, "", result.findings) if result.passed else Banner(headline, "", "bad")
    yield Checks(result.findings)


@_blocks.register
def _run(result: RunResult) -> Blocks:
    if isinstance(solution := result.solution, Estimate):
        yield from _estimate(solution, result.audit)
    else:
        audit = result.audit or unevaluated(*growth_cautions(result.model))
        yield from (_verdict if len(result.places) else _solution)(solution, audit)
    shown = getattr(solution, "notes", ())
    yield from (Note(note) for note in plain_notes(result.notes, result.audit) if note not in shown)
    yield from _outcomes("Places", result.places)


@_blocks.register
def _stored(result: StoredResult) -> Blocks:
    places, notes = result.subject.tables()["places.csv"], result.record.get("notes") or ()
    audit = audit_loaded(result)
    yield from _run(
        RunResult(result.solution, places, result.model, notes=tuple(notes), audit=audit)
    )


@_blocks.register
def _named_experiment(result: ExperimentResult) -> Blocks:
    notes = plain_notes(result.notes, result.audit)
    yield _banner(result.status, result.message, result.audit)
    yield from map(Note, filter(None, [result.description, *notes]))
    yield Facts({header(name): number(value) for name, value in result.totals.items()}, large=True)
    long = "places-", "place_parts", "parts_by_", "swept_", "changed", *tidy_tables(result.places)
    for file, rows in result.tables.items():
        if file == "places.csv":
            yield from _outcomes(file, rows, "_pct")
        elif not file.startswith(long):
            yield from _table(file, rows)


def _counterfactual(result: Experiment, notes: tuple[str, ...]) -> Blocks:
    yield _banner(result.status, result.message, result.audit)
    yield from map(Note, notes)


def _outcomes(title: str, places: pd.DataFrame, like: str = "") -> Blocks:
    tidy = {f"By {', '.join(rows.index.names)}": rows for rows in tidy_tables(places).values()}
    for heading, rows in (tidy or {title: places}).items():
        yield from _table(heading, rows.filter(like=like) if like else rows)


def _table(title: str, rows: pd.DataFrame) -> Blocks:
    if not rows.empty:
        yield PageTable(title, rows.reset_index(allow_duplicates=True).rename(columns=header))


def _cautions(result: Estimate) -> Iterable[Finding]:
    """Those of an estimate that has had no audit. One that was pickled knows only its limits."""
    try:
        local = result.local
    except InputError:
        return [caution("binding limit", sentence) for sentence in result.binding]
    with local.system.loaded(local.point):
        return [*growth_cautions(local.system.model), *estimate_cautions(result)]


def _verdict(result: Solution, audit: Audit | None, **fit: float | None) -> Blocks:
    yield _banner(result.status, result.message, audit)
    fit["objective"] = result.objective
    yield Facts(headline_figures(fit, result.max_residual, result.stability), large=True)


def _banner(status: Status, message: str, audit: Audit | None = None) -> Banner:
    if status != Status.CONVERGED:
        return unconverged(status, message)
    if audit and not audit.passed:
        text = f"These checks fail: {failures(audit.findings)}."
        return Banner("Do not use: the audit failed", text, "bad")
    return sound("Converged", message, audit.findings if audit else ())
