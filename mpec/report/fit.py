"""The page's sections on how near the model comes to the data, and on what moves the estimates."""

from pathlib import PurePosixPath
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mpec.audit.validation import NAIVE_FORECASTS, worst_first
from mpec.display import number
from mpec.errors import listing
from mpec.estimation.first_stage import FIRST_STAGE
from mpec.estimation.identification import WEAK_ELASTICITY
from mpec.files.tables import Table as CsvFile
from mpec.jobs.inference import ELASTICITIES, SENSITIVITY, SLOPES
from mpec.report import plots
from mpec.report.blocks import Blocks, Note, PageTable
from mpec.report.formatting import capitalised
from mpec.study.drawing import GREY, ORANGE, figure_of, new_axes
from mpec.study.figures import Chart, ResultView
from mpec.study.validation import SUMMARY, file_of

# Only the largest gaps are drawn, and only the cells that miss by most are listed.
MOST_BARS, MOST_MISSES = 25, 10
# A wider matrix is only exported, and the page lists the strongest entries for each parameter.
MOST_COLUMNS, STRONGEST = 16, 3
# Data that span this ratio are drawn in logs.
LOG_SCALE_RATIO = 50
# Relative gaps below this are the solver's rounding.
EXACT_GAP = 1e-8


def fit(result: ResultView) -> Blocks:
    """The moments and the fitted tables, against the data."""
    if len(moments := result.table("moments.csv")):
        yield from _moments(moments.rename(columns={"name": "moment"}), result.zero_targets)
    for file in result.record["files"]:
        if file.startswith("fitted/"):
            name, rows = unquote(PurePosixPath(file).stem), _cells(result, file)
            yield PageTable(f"Fitted {name}", rows, on_page=False)
            yield from _against(name, rows)


def validation(result: ResultView) -> Blocks:
    """The tables of `[validation]` against the model, beside their naive forecasts."""
    if not result.has(SUMMARY):
        return
    summary = result.table(SUMMARY, ("table", "scale", "naive"))
    shown = summary.assign(naive=summary["naive"].map(NAIVE_FORECASTS)).drop(columns="factor")
    yield PageTable(
        "Data that were not fitted",
        shown.rename(columns=lambda name: name.replace("_", " ")),
        "A gap is the root mean square of a forecast's differences from the data. Rows that are "
        "missing, or zero where logs are compared, are counted and left out.",
    )
    for name, scale in zip(summary["table"], summary["scale"], strict=True):
        rows = _cells(result, file_of(name))
        yield PageTable(f"Validation of {name}", rows, on_page=False)
        yield from _against(f"{name}, for validation", rows, scale == "logs")


def _cells(result: ResultView, file: str) -> pd.DataFrame:
    return result.table(file, set(CsvFile(result.path(file)).names) - {"data", "model", "naive"})


def _moments(rows: pd.DataFrame, zeros: list[str]) -> Blocks:
    data = rows["data"].mask(rows["moment"].isin(zeros))
    gaps = (rows["model"] - data) / data.abs()
    caption = "The gap is the model less the data, over the size of the data."
    if zeros:
        rows = rows.assign(difference=rows["model"] - rows["data"])
        caption += " A target of zero has only a difference."
    if data.notna().any():
        rows = rows.assign(**{"gap, %": 100 * gaps.mask(gaps.abs() < EXACT_GAP, 0.0)})
    else:
        caption = "The difference is the model less the data. Targets of zero have no gap in %."
    yield PageTable("Moments", rows, caption)
    if data.notna().any() and (gaps[data.notna()].abs() < EXACT_GAP).all():
        which = "Every moment whose target is not zero" if zeros else "Every moment"
        yield Note(f"{which} is matched, to within {number(gaps.abs().max(), 2)} of its size.")
    elif gaps.notna().any():
        largest = rows.loc[sorted(gaps.abs().dropna().nlargest(MOST_BARS).index)]
        values = largest.set_index("moment")["gap, %"].to_frame("value")
        some = f"The largest {len(largest)} of {len(rows):,}." if len(largest) < len(rows) else ""
        yield Chart("Gap in each moment", plots.bars({"": values}, "model less data, %"), some)


def _against(name: str, rows: pd.DataFrame, validated_in_logs: bool | None = None) -> Blocks:
    """A table of `[validation]` is drawn on its own scale, and ranked as its finding is."""
    usable = rows[np.isfinite(rows["data"]) & np.isfinite(rows["model"])]
    if usable.empty:
        yield Note(f"The model gives no finite value for the table “{name}”.", "caution")
        return
    values = usable[["data", "model"]]
    positive = usable[(values > 0).all(axis=1)]
    is_wide = positive["data"].max() > LOG_SCALE_RATIO * positive["data"].min()
    in_logs = (values >= 0).all(axis=None) and is_wide
    if validated_in_logs is not None:
        in_logs = validated_in_logs and not positive.empty
    shown = positive if in_logs else usable
    data, model = (np.log(shown[side]) if in_logs else shown[side] for side in values)
    caption = f"{len(rows):,} cells. On the line, the model equals the data."
    if data.nunique() > 2 and model.nunique() > 2:
        scale = " in logs" if in_logs else ""
        caption += f" Their correlation{scale} is {number(data.corr(model), 3)}."
    if hidden := len(usable) - len(shown):
        caption += f" A log scale leaves out the {hidden:,} with a zero."
    if undefined := len(rows) - len(usable):
        caption += f" {undefined:,} have no finite value."
    yield Chart(f"Fit to {name}", plots.against(shown["data"], shown["model"], in_logs), caption)
    worst = shown.loc[(model - data).abs().nlargest(MOST_MISSES).index]
    if len(rows) <= MOST_MISSES:
        yield PageTable(f"Cells of {name}", rows)
    elif in_logs and validated_in_logs:
        worst = usable.loc[worst_first(values, in_logs).index[:MOST_MISSES]]
        yield PageTable(f"Largest misses in {name}", worst, "By the difference of square roots.")
    else:
        by = "ratio of model to data, among the cells drawn" if in_logs else "difference"
        yield PageTable(f"Largest misses in {name}", worst, f"By the {by}.")


def sensitivity(result: ResultView) -> Blocks:
    """What moves each estimate, what each parameter moves, and how well they are identified."""
    if not result.converged:
        yield Note("Sensitivity is measured at a converged estimate, and this is none.", "absent")
        return
    if result.has(SENSITIVITY):
        yield from _what_moves_estimates(result)
    if result.has(ELASTICITIES):
        yield from _what_parameters_move(result)
    elif len(result.table("moments.csv")):
        yield Note("This folder holds no sensitivity. Estimate again to add it.", "absent")
    else:
        yield Note("Sensitivity is to moments, and this estimate fits only tables.", "absent")
    if result.has("identification.csv"):
        yield _identification(result.table("identification.csv"), FIRST_STAGE in result.parameters)
    for sentence in (result.record.get("identification") or {}).get("weak", ()):
        yield Note(capitalised(sentence), "caution")


def _what_moves_estimates(result: ResultView) -> Blocks:
    moves = result.matrix(SENSITIVITY).T
    data = result.table("moments.csv").set_index("name")["data"]
    usable = _without_zeros(result, moves)
    sizes = result.parameters["estimate"][usable.columns].abs()
    yield from _shaded(
        "What moves each estimate",
        usable.mul(data[usable.index].abs(), axis=0) / sizes,
        "The % by which each estimate (columns) rises when a target (rows) rises by 1% of its "
        "size, after Andrews, Gentzkow and Shapiro (2017).",
    )
    yield from _in_units(
        result,
        "What moves each estimate, in its own units",
        moves,
        "How much each estimate (columns) rises when a target (rows) rises by one unit.",
    )


def _what_parameters_move(result: ResultView) -> Blocks:
    yield from _shaded(
        "What each parameter moves",
        _without_zeros(result, result.matrix(ELASTICITIES)),
        "The elasticity of each moment (rows) to each parameter (columns), in equilibrium.",
    )
    if result.has(SLOPES):
        yield from _in_units(
            result,
            "What each parameter moves, in its own units",
            result.matrix(SLOPES),
            "The slope of each moment (rows) in each parameter (columns), in equilibrium.",
        )
    elif result.zero_targets or result.zero_estimates:
        yield Note("This folder holds no slopes. Estimate again to add them.", "absent")


def _without_zeros(result: ResultView, matrix: pd.DataFrame) -> pd.DataFrame:
    return matrix.drop(index=result.zero_targets, columns=result.zero_estimates, errors="ignore")


def _in_units(result: ResultView, title: str, matrix: pd.DataFrame, caption: str) -> Blocks:
    """Shown where a target or an estimate is zero, and so has no changes in percent."""
    zeros = {"target": result.zero_targets, "estimate": result.zero_estimates}
    causes = [f"the {kind} of {listing(names)}" for kind, names in zeros.items() if names]
    if not causes:
        return
    why = f" There are no changes in % for {' or '.join(causes)}, as zero has none."
    fits = matrix.shape[1] <= MOST_COLUMNS
    yield PageTable(title, _by_moment(matrix), caption + why, on_page=fits)
    if not fits:
        cells = matrix.rename_axis(index="moment", columns="parameter").stack()
        cells = cells.rename("slope").reset_index()
        at_zero = cells["moment"].isin(zeros["target"]) | cells["parameter"].isin(zeros["estimate"])
        yield PageTable(f"{title}: at the zeros", cells[at_zero], _in_one_column(caption) + why)


def _by_moment(matrix: pd.DataFrame) -> pd.DataFrame:
    return matrix.rename_axis(index="moment", columns=None).reset_index(allow_duplicates=True)


def _in_one_column(caption: str) -> str:
    return caption.replace(" (columns)", "").replace(" (rows)", "")


def _shaded(title: str, matrix: pd.DataFrame, caption: str) -> Blocks:
    """`matrix` has a row for each moment and a column for each parameter."""
    if matrix.empty:
        return
    rows, fits = _by_moment(matrix), matrix.shape[1] <= MOST_COLUMNS
    shading = " Blue is up and orange down, deepest for the largest in a column."
    yield PageTable(title, rows, caption + shading if fits else caption, shaded=True, on_page=fits)
    if not fits:
        strongest = [
            (parameter, moment, column[moment])
            for parameter, column in matrix.items()
            for moment in column.abs()[lambda sizes: sizes > EXACT_GAP].nlargest(STRONGEST).index
        ]
        yield PageTable(
            f"{title}: the strongest",
            pd.DataFrame(strongest, columns=["parameter", "moment", "elasticity"]),
            f"{_in_one_column(caption)} These are the {STRONGEST} largest for each parameter; the "
            "exports hold them all.",
        )


def _identification(rows: pd.DataFrame, is_instrumented: bool) -> Chart:
    axes = new_axes("combination of parameters", "strength", 2.6)
    axes.plot(rows["rank"], rows["strength"], "o", markersize=4 if len(rows) < 60 else 2)
    if not is_instrumented:  # Chance alone would put a useless instrument above the line.
        axes.axhline(WEAK_ELASTICITY, color=ORANGE, linewidth=0.9, linestyle="dashed")
        across = axes.get_yaxis_transform()
        axes.text(
            0.01, WEAK_ELASTICITY, "weak below here", color=GREY, va="bottom", transform=across
        )
    axes.set(yscale="log", xlim=(0.5 - 0.02 * len(rows), 0.5 + 1.02 * len(rows)))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    weakest = number(rows["strength"].min(), 2)
    caption = f"The singular values of the fit's elasticities. The weakest is {weakest}."
    if is_instrumented:
        caption += (
            " For instruments, they are the share of the residual's move that is predicted, if "
            "only by chance. The first-stage F beside each estimate allows for chance."
        )
    return Chart("Identification", figure_of(axes), caption)
