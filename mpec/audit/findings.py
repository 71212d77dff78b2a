"""What an audit finds."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from mpec.display import Displayed
from mpec.equilibrium.stability import Stability

LABELS = {True: "pass", False: "FAIL", None: "note"}


@dataclass(frozen=True)
class Finding:
    """`passed` is None for a remark that decides nothing, or a check that could not be made.

    `more` are the lines shown on request.
    """

    name: str
    passed: bool | None
    detail: str
    more: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.passed is not None:  # NumPy's False `is not False`, and would pass.
            object.__setattr__(self, "passed", bool(self.passed))

    def __str__(self) -> str:
        return f"{LABELS[self.passed]}  {self.name}: {self.detail}"


@dataclass(frozen=True)
class OtherEquilibrium:
    """Another solution, with every unknown by name. `stability` needs a law of motion."""

    values: dict[str, float] = field(repr=False)
    stability: Stability | None


@dataclass(frozen=True)
class Audit(Displayed):
    """`residuals` has a row for each imposed constraint, the worst first.

    `shadow_prices` are recovered from the values alone, with the signs that `Solution` uses.
    `evaluated` is False for an audit of structure, which looks at no residual.
    """

    findings: tuple[Finding, ...]
    residuals: pd.DataFrame = field(repr=False)
    stability: Stability | None
    binding: tuple[str, ...]
    shadow_prices: dict[str, float] = field(default_factory=dict, repr=False)
    other_equilibria: tuple[OtherEquilibrium, ...] = ()
    evaluated: bool = True

    @property
    def passed(self) -> bool:
        return all(finding.passed is not False for finding in self.findings)

    @property
    def max_residual(self) -> float:
        return float(max(self.residuals["residual"], default=0.0)) if self.evaluated else math.nan

    @property
    def verdict(self) -> str:
        return f"The audit {'passed' if self.passed else 'FAILED'}."

    @property
    def worst(self) -> pd.DataFrame:
        """The worst residual of each equation, and where it is."""
        return self.residuals.drop_duplicates("equation")[["equation", "index", "residual"]]

    def excusing(self, *names: str) -> "Audit":
        """The same audit, with failures of these checks reduced to remarks."""
        findings = (
            replace(finding, passed=finding.passed or None) if finding.name in names else finding
            for finding in self.findings
        )
        return replace(self, findings=tuple(findings))

    def shown(self, detail: bool = False) -> list[Finding]:
        """What a reader sees. In short, that is one line for all that passed, and no `more`."""
        if detail:
            return list(self.findings)
        passed = [finding.name for finding in self.findings if finding.passed]
        count = counted(len(passed), "check")
        return [Finding(count, True, f"{', '.join(passed)}.")] * bool(passed) + [
            replace(finding, more=())
            for verdict in (None, False)
            for finding in self.findings
            if finding.passed is verdict
        ]

    def summary(self, detail: bool = False) -> str:
        return "\n".join([*map(_in_full, self.shown(detail)), self.verdict])

    def __str__(self) -> str:
        return self.summary()

    def assert_passed(self) -> None:
        """Raise `AssertionError` with the findings that failed, if any did."""
        if failed := [finding for finding in self.findings if finding.passed is False]:
            raise AssertionError("\n".join([self.verdict, *map(_in_full, failed)]))

    def record(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "max_residual": self.max_residual if self.evaluated else None,
            "stable": self.stability and self.stability.stable,
            "stability": self.stability and asdict(self.stability),
            "findings": [asdict(finding) for finding in self.findings],
            "worst_residuals": self.worst.to_dict("records"),
            "binding": self.binding,
            "shadow_prices": self.shadow_prices,
            "other_equilibria": [asdict(other) for other in self.other_equilibria],
        }


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def not_checked(reason: str, *names: str) -> list[Finding]:
    return [Finding(name, None, f"Not checked: {reason}.") for name in names]


def _in_full(finding: Finding) -> str:
    return "\n      ".join([str(finding), *finding.more])
