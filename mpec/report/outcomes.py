"""The page's section on outcomes: the maps, the model's own figures, and the tables by place."""

from collections.abc import Iterator

from mpec.errors import ModelError
from mpec.report import paths
from mpec.report.blocks import Blocks, Note, PageTable
from mpec.study.figures import Chart, ResultView
from mpec.study.subject import Subject

# A model that draws no outcome itself gets maps of its first few.
MOST_MAPS = 4
NO_SITES = (
    "There are no maps: this folder holds no coordinates. A run keeps them when its places have "
    "lon and lat."
)


def own_charts(result: ResultView, subject: Subject | None) -> Iterator[Chart | Note]:
    """The charts that the model draws of itself, or a note on why there are none."""
    if subject is None:
        yield Note("The model's own figures are left out, as it could not be rebuilt.", "absent")
    elif subject.study.figures and not result.converged:
        yield Note("The model's own figures are left out, as the run did not converge.", "absent")
    elif subject.study.figures:
        with subject.blamed():
            for chart in subject.study.figures(result) or ():
                if not isinstance(chart, Chart):
                    raise ModelError(
                        f"figures gave {type(chart).__name__}. Yield mpec.Chart(title, figure)."
                    )
                chart.figure.draw_without_rendering()  # So that a fault in it shows here.
                yield chart


def network(result: ResultView) -> Blocks:
    """The map of the transport network, or a note on why there is none."""
    if result.atlas is None:
        yield Note(NO_SITES, "absent")
    elif figure := result.atlas.network():
        caption = "Simplified for drawing. Circles are the places; dashes are ferries or barriers."
        yield Chart("Transport network", figure, caption)
    else:
        yield Note("No network is drawn, as this run read no maps.", "absent")


def plain_maps(result: ResultView) -> Blocks:
    """Maps of the first outcomes, for any model whose places have coordinates."""
    if result.atlas:
        outcomes = result.places.drop(
            columns=["lon", "lat", *paths.columns_over_time(result)], errors="ignore"
        )
        on_map = outcomes.select_dtypes("number").reindex(result.atlas.sites.index)
        for name, values in on_map.dropna(axis=1, how="all").iloc[:, :MOST_MAPS].items():
            yield Chart(f"Map of {name}", result.map(values, str(name)))


def tables(result: ResultView) -> Blocks:
    """The outcomes by place, and every variable."""
    suffix = "" if result.converged else " at the last iterate"
    tidy = paths.listed(result)
    for file, entry in tidy.items():
        yield from paths.table(result, file, f"By {', '.join(entry['index'])}{suffix}")
    if len(result.places):
        yield PageTable(f"Outcomes{suffix}", result.named(result.places), on_page=not tidy)
    if result.has("variables.csv"):
        rows = result.table("variables.csv")
        yield PageTable(f"Variables{suffix}", rows, on_page=result.places.empty)
