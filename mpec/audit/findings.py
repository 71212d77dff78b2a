"""What an audit finds."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from mpec.equilibrium.stability import Stability


@dataclass(frozen=True)
class Finding:
    """`passed` is None for a remark that decides nothing, or a check that could not be made."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True)
class Audit:
    """`residuals` has a row for each imposed constraint, the worst first."""

    findings: tuple[Finding, ...]
    residuals: pd.DataFrame = field(repr=False)
    stability: Stability | None
    binding: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(finding.passed is not False for finding in self.findings)

    @property
    def max_residual(self) -> float:
        return float(max(self.residuals["residual"], default=0.0))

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

    def record(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "max_residual": self.max_residual,
            "stable": self.stability and self.stability.stable,
            "stability": self.stability and asdict(self.stability),
            "findings": [asdict(finding) for finding in self.findings],
            "worst_residuals": self.worst.to_dict("records"),
            "binding": self.binding,
        }
