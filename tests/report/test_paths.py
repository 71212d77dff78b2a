"""The report draws a path for any outcome that is indexed by time."""

import json

import numpy as np
import pandas as pd

import mpec
from mpec.files.results import indices
from mpec.report import paths


def view(folder, table, job):
    table.to_csv(folder / "by_x.csv")
    record = {"format": 1, "job": job, "tidy": {"by_x.csv": indices(table)}}
    (folder / "result.json").write_text(json.dumps(record))
    return mpec.ResultView(folder)


def test_among_many_units_the_outermost_are_named_with_their_bands(tmp_path):
    keys = pd.MultiIndex.from_product([[f"{n:02}" for n in range(30)], range(100)])
    change = np.outer(np.arange(30.0) - 10, np.sin(np.arange(100) / 40)).ravel()
    columns = {"x_pct": change, "x_pct_lower": change - 1, "x_pct_upper": change + 2, "y_pct": 0.0}
    table = pd.DataFrame(columns, keys.set_names(["region", "year"]))
    (chart,) = paths.of_changes(view(tmp_path, table, "experiment"), "by_x.csv", "")
    axes, names = chart.figure.axes[0], [x.get_text() for x in chart.figure.legends[0].texts]
    grey, first_band, *_ = axes.collections
    assert names == ["29", "28", "01", "00"] and len(grey.get_segments()) == 26
    assert np.allclose(axes.lines[0].get_xydata(), table.loc["29", ["x_pct"]].reset_index())
    assert np.isclose(first_band.get_paths()[0].vertices[:, 1].max(), change.max() + 2)


def test_periods_that_are_text_keep_their_order(tmp_path):
    table = pd.DataFrame({"x": [1.0, 3, 2]}, pd.Index(["May", "June", "July"], name="month"))
    (chart,) = paths.of_levels(view(tmp_path, table, "solve"))
    axes = chart.figure.axes[0]
    assert [x.get_text() for x in axes.get_xticklabels()] == ["May", "June", "July"]
    assert list(axes.lines[0].get_ydata()) == [1, 3, 2]
