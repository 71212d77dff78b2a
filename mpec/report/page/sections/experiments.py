"""An experiment's folder, whatever the model and whatever was changed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mpec.audit.findings import Finding, counted
from mpec.errors import InputError, listing
from mpec.files.folders import RESULT
from mpec.report.page import plots
from mpec.report.page.blocks import Banner, Block, Blocks, Chart, Checks, Facts, Note, Table
from mpec.report.page.canvas import BLUE, GREY, ORANGE
from mpec.report.page.numbers import number, tick
from mpec.report.page.view import ResultView

FOLDER = "experiments"
MOST_PANELS, MOST_MAPS, MOST_PARTS, EACH_END = 6, 2, 4, 6
# A change in percent below this is the solver's rounding.
UNCHANGED = 1e-7


def folders_in(folder: Path) -> list[Path]:
    found = sorted(path.parent for path in folder.glob(f"{FOLDER}/*/{RESULT}"))
    # A folder that is being written has a draft or its previous version beside it.
    return [
        path for path in found if not path.name.startswith(".") and ".previous-" not in path.name
    ]


def banner(result: ResultView) -> Banner:
    record, message = result.record, str(result.record.get("message", ""))
    if not result.converged:
        return Banner(f"Do not use: it ended as “{record.get('status')}”", message, "bad")
    if failed := [finding.name for finding in _findings(result) if finding.passed is False]:
        return Banner(
            "Do not use: its audit failed", f"These checks fail: {listing(failed)}.", "bad"
        )
    if result.baseline and _is_stale(result.folder, result.baseline.folder):
        text = "Its baseline has changed since it ran. Run the experiment again."
        return Banner("Out of date", text, "caution")
    if not any(finding.passed for finding in _findings(result)):
        return Banner("Converged, but it records no audit", message, "caution")
    return Banner("Converged, and its audit passed when it ran", message, "good")


def _is_stale(folder: Path, baseline: Path) -> bool:
    from mpec.jobs.experiments import is_stale

    return is_stale(folder, baseline)


def _findings(result: ResultView) -> list[Finding]:
    return [
        Finding(each["name"], each["passed"], each["detail"], tuple(each.get("more") or ()))
        for each in result.record.get("findings") or ()
    ]


def verdict(result: ResultView) -> Blocks:
    yield banner(result)
    if totals := result.record.get("totals"):
        yield Facts({name: number(value) for name, value in totals.items()}, large=True)
    if result.baseline is None:
        yield Note("Its baseline is not around it, so it may have changed since.", "caution")
    yield from map(Note, result.record.get("notes") or ())


def audit(result: ResultView) -> Blocks:
    if findings := _findings(result):
        yield Checks(findings)
    else:
        yield Note("The experiment records no audit.", "absent")


def tables(result: ResultView) -> dict[str, Callable[[], Blocks]]:
    """A part for each table, by file."""
    listed = result.record.get("tables") or ()
    return {each["file"]: partial(_table, result, each["file"], each["title"]) for each in listed}


def _table(result: ResultView, file: str, title: str) -> Blocks:
    rows, name = result.table(file), Path(file).name
    if name == "places.csv":
        if len(rows):
            yield from _places(result, rows.set_index("id"), title)
        return
    if len(rows) and name.startswith("sweep"):
        yield from _sweep(rows, title)
    elif len(rows) and name.startswith("parts"):
        yield from _parts(rows, title)
    yield Table(title, rows.rename(columns=_header))


def _header(name: str) -> str:
    for column, header in (("pct", "%"), ("pct_lower", "lower, %"), ("pct_upper", "upper, %")):
        if name == column:
            return "change, %" if column == "pct" else header
        if name.endswith(f"_{column}"):
            return f"{name.removesuffix(f'_{column}')}, {header}"
    return name


def _places(result: ResultView, rows: pd.DataFrame, title: str) -> Blocks:
    changes = [name for name in rows if name.endswith("_pct") and rows[name].notna().any()]
    for order, name in enumerate(changes[:MOST_MAPS]):
        outcome, values = (
            name.removesuffix("_pct"),
            rows[name].mask(rows[name].abs() < UNCHANGED, 0),
        )
        label = f"change in {outcome}, %"
        if result.atlas and values.reindex(result.atlas.sites.index).notna().any():
            figure = result.map(values, label, centre=0, sizes=rows.get("population_baseline"))
            yield Chart(f"Change in {outcome}", figure, _counts(values))
        if order == 0:
            yield _ends(result, rows.assign(**{name: values}), name, label)
    if changes and result.atlas is None:
        yield Note("There is no map, as the places have no coordinates here.", "absent")
    brief = [name for name in rows if "_pct" in name]
    is_brief = 0 < len(brief) < rows.shape[1]
    if is_brief:
        caption = "Changes from the baseline. The exports hold the levels too."
        yield Table(title, result.named(rows[brief]).rename(columns=_header), caption)
    yield Table(f"{title}{', with levels' * is_brief}", result.named(rows), on_page=not is_brief)


def _counts(values: pd.Series) -> str:
    up, down, same = (values > 0).sum(), (values < 0).sum(), (values == 0).sum()
    text = f"It rises in {counted(up, 'place')} and falls in {down:,}"
    text += f"; {same:,} unchanged" * bool(same)
    return text + f"; {values.isna().sum():,} with no value" * bool(values.isna().any()) + "."


def _ends(result: ResultView, rows: pd.DataFrame, name: str, label: str) -> Block:
    columns = {name: "value", f"{name}_lower": "lower", f"{name}_upper": "upper"}
    ordered = rows.filter(list(columns)).rename(columns=columns).dropna(subset="value")
    if not ordered["value"].any():
        return Note(f"No place's {name.removesuffix('_pct')} changes.")
    ordered, caption = ordered.sort_values("value", ascending=False), _counts(rows[name])
    if len(ordered) > 2 * EACH_END:
        ordered = pd.concat([ordered.head(EACH_END), ordered.tail(EACH_END)])
        caption = f"The top {EACH_END} and the bottom {EACH_END}. {caption}"
    caption += " Lines are intervals." * ("lower" in ordered)
    return Chart(
        "Winners and losers", plots.bars({"": ordered.rename(result.label)}, label), caption
    )


def _sweep(rows: pd.DataFrame, title: str) -> Blocks:
    swept = rows.columns[0]
    names = [name for name in rows if name.endswith("_pct") and rows[name].notna().any()]
    if not names or rows[swept].dtype.kind != "f":
        yield Note(f"“{title}” has no changes along a number to draw.", "absent")
        return
    rows = rows.sort_values(swept)
    x, failed = rows[swept], rows.loc[rows["status"] != "converged", swept]
    grid = plots.panels(min(len(names), MOST_PANELS))
    for axes, name in zip(grid, names, strict=False):
        if f"{name}_lower" in rows:
            ends = rows[f"{name}_lower"], rows[f"{name}_upper"]
            axes.fill_between(x, *ends, color=BLUE, alpha=0.18, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot(x, rows[name], "o-", markersize=2.5)
        bottom = axes.get_xaxis_transform()
        axes.plot(failed, np.full(len(failed), 0.05), "x", color=ORANGE, transform=bottom)
        axes.set_title(f"{plots.short(name.removesuffix('_pct'))}, %")
        axes.locator_params(nbins=4)
        axes.xaxis.set_major_formatter(tick)
    (figure := plots.figure_of(grid[0])).supxlabel(swept, fontsize=9)
    caption = "Changes from the baseline."
    caption += " Bands are intervals." * any(f"{name}_lower" in rows for name in names)
    caption += " A cross marks a value that did not converge." * bool(len(failed))
    caption += f" These are the first {len(grid)} totals." * (len(names) > len(grid))
    yield Chart(title, figure, caption)


def _parts(rows: pd.DataFrame, title: str) -> Blocks:
    if not {"name", "method", "part", "pct"} <= set(rows):
        raise InputError("A table of parts needs the columns name, method, part and pct.")
    for name, own in list(rows.groupby("name", sort=False))[:MOST_PARTS]:
        parts = own.rename(columns={"pct": "value"}).set_index("part")
        groups = {str(method): each for method, each in parts.groupby("method", sort=False)}
        caption = "Lines are intervals." if "lower" in rows else ""
        yield Chart(f"{title}: {name}", plots.bars(groups, f"change in {name}, %"), caption)
