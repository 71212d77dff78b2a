"""What `[moments]` and `[estimation]` may say, for any model."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator

from mpec.files.sections import (
    FileOrTable,
    Id,
    InputTable,
    Interval,
    Names,
    Numbers,
    Reading,
    Section,
    flat,
    listed,
    numbers_by_name,
)

WEIGHTS = ("identity", "relative", "diagonal", "optimal", "two-step")

Count = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
ErrorKind = Literal["sandwich", "expected", "hessian", "outer_product"]


def _weights(given: Any) -> Any:
    if isinstance(given, dict):
        return numbers_by_name(given)
    if given not in WEIGHTS:
        raise ValueError(
            f'it is {given!r}, but must be "identity", "relative" or a table; or, for targets '
            'with a sampling variance, "diagonal", "optimal" or "two-step"'
        )
    return given


class MicroData(InputTable):
    """`means` gives, for each moment, the column whose mean is its target."""

    means: Annotated[dict[str, str], BeforeValidator(flat), Field(min_length=1)]
    strata: str | None = None
    clusters: str | None = None
    weights: str | None = None
    counts: str | None = None


class Moments(Reading):
    columns: dict[Literal["name", "data", "std_error"], Id] = {}
    targets: Numbers = {}
    covariance: FileOrTable | None = None
    samples: Annotated[list[MicroData], BeforeValidator(listed)] = []


class Estimation(Section):
    weights: Annotated[Any, PlainValidator(_weights)] = "identity"
    start: Numbers = {}
    free: Names = []
    fixed: Names = []
    bounds: Annotated[dict[str, Interval], BeforeValidator(flat)] = {}
    require_stable: bool = True
    stability_margin: Share | None = None
    max_steps: Count | None = None

    method: Literal["mpec", "nested"] = "mpec"
    starts: Annotated[int, Field(ge=1)] = 1
    spread: Annotated[float, Field(gt=1, allow_inf_nan=False)] = 2.0
    seed: Count = 0

    level: Share = 0.95
    other_errors: Annotated[list[ErrorKind], BeforeValidator(listed)] = []
    hypotheses: dict[str, Annotated[Numbers, Field(min_length=1)]] = {}
    profile: Names = []
    bootstrap: Count = 0
    cross_check: bool = False

    def problem(self) -> dict[str, Any]:
        """The options that state the problem, as `mpec.Estimator` takes them."""
        stating = {"weights", "start", "free", "fixed", "bounds"}
        searching = {"require_stable", "stability_margin", "max_steps"}
        return self.model_dump(include=stating | searching, exclude_none=True)
