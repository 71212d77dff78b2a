"""The trade model in a report."""

from collections.abc import Iterator

from mpec.study.figures import Chart, ResultView


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of trade in the model against the data, and of openness against size."""
    trade = result.table("trade.csv", ["importer", "exporter"])
    trade = trade[(trade["data"] > 0) & (trade["model"] > 0)]
    own = trade["importer"] == trade["exporter"]
    axes = result.axes("purchases in the data", "purchases in the model")
    for label, rows in (("from another region", trade[~own]), ("from itself", trade[own])):
        axes.loglog(rows["data"], rows["model"], ".", label=label)
    ends = [trade["data"].min(), trade["data"].max()]
    axes.loglog(ends, ends, color="grey", linewidth=0.8)
    axes.legend()
    yield Chart(
        "Trade in the baseline and in the data",
        axes,
        "A dot is a pair of regions, over all sectors. Dots leave the line where the run removes "
        "deficits, averages shares over years, or takes data that do not balance.",
    )

    sales = result.table("sectors.csv", ["region", "sector"]).groupby("region")["sales"].sum()
    imports = trade[~own].groupby("importer")["model"].sum().reindex(sales.index, fill_value=0)
    axes = result.axes("sales", "purchases from other regions, over sales")
    axes.set(xscale="log")
    yield Chart("Size and openness", result.scatter(sales, imports / sales, axes))
