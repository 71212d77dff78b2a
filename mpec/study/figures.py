"""What a model's figures are written against: a `ResultView` to read, and a `Chart` to yield.

Every command imports a model, and few draw, so Matplotlib is loaded only when a figure is made.
"""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import pandas as pd

from mpec.display import HEIGHT
from mpec.equilibrium.model import Model
from mpec.errors import InputError, ModelError, listing
from mpec.estimation.local_optimum import ZERO_SHARE
from mpec.files.results import read_record
from mpec.files.run_file import STORED_RUN
from mpec.files.tables import MISSING, NUMBER, Table
from mpec.study.places import NETWORK, SITES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

    from mpec.study.drawing import Atlas

Placement: TypeAlias = Literal["estimates", "fit", "outcomes"]
# These are text although they may look like numbers.
TEXT_COLUMNS = ("id", "name", "index", "origin", "destination", "part")
STORED_SITES, STORED_NETWORK = ((STORED_RUN.parent / name).as_posix() for name in (SITES, NETWORK))


class Chart:
    """A figure for the report.

    Args:
        title: Its heading, which also names its exported files.
        figure: A Matplotlib figure, or axes of one.
        caption: Plain text below it.
        section: Where it belongs: "estimates", "fit" or "outcomes".
    """

    def __init__(
        self,
        title: str,
        figure: "FigureBase | Axes",
        caption: str = "",
        section: Placement = "outcomes",
    ) -> None:
        whole: Any = getattr(figure, "figure", None)
        if not hasattr(whole, "savefig"):
            raise ModelError(
                f"The chart '{title}' holds {type(figure).__name__}. Give it a Matplotlib figure "
                "or its axes."
            )
        if section not in get_args(Placement):
            raise ModelError(
                f"The chart '{title}' is for the section '{section}'. Choose from: "
                f"{listing(get_args(Placement))}."
            )
        self.title, self.caption, self.section = str(title), str(caption), section
        self.figure: Figure = whole


class ResultView:
    """A result folder as the report reads it, and as the `figures` of a `Study` are given it.

    Attributes:
        folder: The folder of a solve, an estimate or an experiment.
        baseline: For an experiment, the view of the result that it set out from.
        record: The entries of result.json.
        model: The model at the stored solution; None if it could not be rebuilt.
    """

    def __init__(self, folder: Path, baseline: "ResultView | None" = None) -> None:
        self.folder, self.record = folder, read_record(folder)
        self.model: Model | None = None
        self.baseline = baseline

    @property
    def converged(self) -> bool:
        """Whether the folder says that its run converged."""
        return self.record.get("status") == "converged"

    @property
    def settings(self) -> dict[str, Any]:
        """The run as it was given."""
        return given if isinstance(given := self.record.get("settings"), dict) else {}

    def has(self, file: str) -> bool:
        """Whether the run wrote `file`."""
        return file in self.record.get("files", ())

    def path(self, file: str) -> Path:
        """The path of `file`, which must lie within the folder."""
        if not (path := self.folder / file).resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"{file} lies outside the result folder, so it is not read.")
        return path

    def table(self, file: str, text: Collection[str] = TEXT_COLUMNS) -> pd.DataFrame:
        """The CSV `file` of the folder, with numbers read as such but in the columns `text`."""
        table, columns = Table(self.path(file), may_be_empty=True), {}
        for name in table.names:
            cells = table.text(name, may_be_empty=True).astype(str)
            numeric = cells.str.fullmatch(NUMBER) & ~cells.str.match(r"0\d")
            is_text = name in text or not (numeric | cells.isin(("", *MISSING))).all()
            if is_text:
                columns[name] = cells
            elif len(cells) and cells.str.fullmatch(r"-?[0-9]{1,15}").all():
                columns[name] = cells.astype("int64")
            else:
                columns[name] = cells.where(numeric).astype(float)
        return pd.DataFrame(columns).reset_index(drop=True)

    @cached_property
    def places(self) -> pd.DataFrame:
        """places.csv, by id."""
        return self.table("places.csv").set_index("id")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """parameters.csv by name, with `lower` and `upper` if there are intervals."""
        if not self.has("parameters.csv"):
            return pd.DataFrame({"estimate": []}, pd.Index([], dtype=str, name="name"))
        rows = self.table("parameters.csv").set_index("name")
        if self.has("intervals.csv"):
            rows = rows.join(self.table("intervals.csv").set_index("name")[["lower", "upper"]])
        return rows

    def matrix(self, file: str) -> pd.DataFrame:
        """The CSV `file` of numbers, by the names in its first column."""
        key = Table(self.path(file)).names[0]
        return self.table(file, [key]).set_index(key)

    @cached_property
    def zero_targets(self) -> list[str]:
        """The moments whose target is zero, if only to rounding."""
        if isinstance(names := self.record.get("zero_targets"), list):
            return names
        if not self.has("moments.csv") or (moments := self.table("moments.csv")).empty:
            return []
        # A folder from before they were recorded shows them by absurd elasticities, or by none.
        moments = moments.set_index("name")[["data", "model"]].abs()
        sizes = pd.Series(0.0, moments.index)
        if self.has("elasticities.csv"):
            largest = self.matrix("elasticities.csv").astype(float).abs().max(axis=1)
            sizes = (largest.reindex(moments.index) * moments["model"]).fillna(1)
        return list(moments.index[moments["data"] <= ZERO_SHARE * sizes])

    @cached_property
    def zero_estimates(self) -> list[str]:
        """The parameters that are estimated at zero, if only to rounding."""
        if isinstance(names := self.record.get("zero_estimates"), list):
            return names
        estimates, sizes = self.parameters["estimate"].abs(), 0.0
        if self.has("sensitivity.csv"):
            data = self.table("moments.csv").set_index("name")["data"].abs()
            sizes = (self.matrix("sensitivity.csv").abs() @ data).reindex(estimates.index)
        return list(estimates.index[estimates <= ZERO_SHARE * sizes])

    @cached_property
    def names(self) -> dict[str, str]:
        """The places' own names by id, where they have one that differs from it."""
        names = self._sites["name"].items() if "name" in self._sites else ()
        return {key: name for key, name in names if name and name != key}

    def label(self, place: str) -> str:
        """How a figure names the id `place`: by id and name, or by name if the id is a code."""
        if place not in self.names:
            return place
        return f"{place} {self.names[place]}" if any(map(str.isalpha, place)) else self.names[place]

    def named(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The table `rows`, which is by id, with the places' ids and names as columns."""
        shown = rows.rename_axis("id").reset_index()
        if "name" not in shown and shown["id"].isin(self.names).any():
            shown.insert(1, "name", shown["id"].map(self.names).fillna(""))
        return shown

    @cached_property
    def atlas(self) -> "Atlas | None":
        """The places with their coordinates; None if no place has any."""
        from mpec.study.drawing import Atlas

        if self.baseline and self.baseline.atlas:
            return self.baseline.atlas
        if not {"lon", "lat"} <= set(self._sites.select_dtypes("number")):
            return None
        sites = self._sites[["lon", "lat"]]
        sites = sites[sites["lon"].between(-180, 360) & sites["lat"].between(-90, 90)]
        network = self.path(STORED_NETWORK) if self.has(STORED_NETWORK) else None
        labels = {place: self.label(place) for place in sites.index}
        return Atlas(sites, labels, network) if len(sites) else None

    def axes(self, x: str = "", y: str = "", height: float = HEIGHT) -> "Axes":
        """The axes of a new figure, labelled `x` and `y` and `height` inches high."""
        from mpec.study.drawing import new_axes

        return new_axes(x, y, height)

    def scatter(self, x: pd.Series, y: pd.Series, axes: "Axes") -> "Figure":
        """The figure of `y` against `x`, both by id, on `axes`. The outermost places are named."""
        from mpec.study.drawing import dots, figure_of, label_points

        points = pd.DataFrame({"x": x, "y": y}).dropna()
        dots(axes, points["x"], points["y"])
        outermost = [points[side].agg(end) for side in "yx" for end in ("idxmax", "idxmin")]
        named = points.loc[list(dict.fromkeys(outermost))].rename(self.label)
        label_points(axes, named.itertuples())
        return figure_of(axes)

    def map(
        self,
        values: pd.Series,
        label: str = "",
        *,
        centre: float | None = None,
        sizes: pd.Series | None = None,
    ) -> "Figure":
        """A map with a dot for each place that has coordinates.

        Args:
            values: What colours the dots, by id.
            label: Of the colour bar.
            centre: If given, values are red below it and blue above.
            sizes: What the dots' areas are in proportion to, by id.
        """
        if self.atlas is None:
            raise InputError("There is no map to draw on, as the places have no lon and lat.")
        return self.atlas.map(values, label, centre, sizes)

    @cached_property
    def _sites(self) -> Any:
        if self.baseline:
            return self.baseline._sites
        sites = pd.DataFrame()
        if self.has(STORED_SITES):
            sites = self.table(STORED_SITES).set_index("id")
        if "lon" in sites or not self.has("places.csv"):
            return sites
        own = self.places.filter(["lon", "lat"])
        return own.join(sites, how="outer").fillna({"name": ""}) if len(sites) else own
