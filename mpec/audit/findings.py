"""What an audit finds: one `Finding` for each check, gathered in an `Audit`."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from mpec.display import Displayed
from mpec.equilibrium.linearisation import Stability
from mpec.equilibrium.tipping import Tipping
from mpec.errors import counted

LABELS = {True: "pass", False: "FAIL", None: "note"}
NOT_CHECKED = "Not checked"
CAUTION = "Caution: "  # A model's note that opens so is a caution.
SOUND, WITH_CAUTIONS, NOT_TO_BE_USED = "sound", "sound with cautions", "not to be used"


@dataclass(frozen=True)
class Finding:
    """The outcome of the check called `name`, with its `detail` and `more` lines shown on request.

    `passed` is None for a note, which decides nothing, or for a check that could not be made. A
    note that `is_caution` is one that whoever uses the result must know.
    """

    name: str
    passed: bool | None
    detail: str
    more: tuple[str, ...] = ()
    is_caution: bool = False

    def __post_init__(self) -> None:
        if self.passed is not None:  # NumPy's False `is not False`, and would pass.
            object.__setattr__(self, "passed", bool(self.passed))

    @property
    def label(self) -> str:
        """The word that it is marked with: pass, FAIL, note or caution."""
        return "caution" if self.is_caution else LABELS[self.passed]

    def __str__(self) -> str:
        return f"{self.label}  {self.name}: {self.detail}"


@dataclass(frozen=True)
class OtherEquilibrium:
    """Another solution: its `values` by name, and its `stability` if there is a law of motion."""

    values: dict[str, float] = field(repr=False)
    stability: Stability | None


@dataclass(frozen=True)
class Audit(Displayed):
    """The findings of an audit, and the numbers behind them.

    Attributes:
        findings: One for each check, in the order made.
        residuals: A row for each imposed constraint, the worst first.
        stability: That of the equilibrium, if the model has a law of motion.
        binding: A sentence for each bound or inequality that binds.
        shadow_prices: By constraint, from the values alone, with the signs that `Solution` uses.
        other_equilibria: Those that a deep audit found.
        evaluated: False for an audit of structure, which looks at no residual.
        tipping: The nearest point at which the equilibrium tips, if one is near.
    """

    findings: tuple[Finding, ...]
    residuals: pd.DataFrame = field(repr=False)
    stability: Stability | None
    binding: tuple[str, ...]
    shadow_prices: dict[str, float] = field(default_factory=dict, repr=False)
    other_equilibria: tuple[OtherEquilibrium, ...] = ()
    evaluated: bool = True
    tipping: Tipping | None = None

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(finding.passed is not False for finding in self.findings)

    @property
    def cautions(self) -> tuple[Finding, ...]:
        """The findings that qualify the result, though they do not fail it."""
        return tuple(finding for finding in self.findings if finding.is_caution)

    @property
    def rating(self) -> str:
        """What the result is: "sound", "sound with cautions" or "not to be used"."""
        if not self.passed:
            return NOT_TO_BE_USED
        return WITH_CAUTIONS if self.cautions else SOUND

    @property
    def max_residual(self) -> float:
        """The largest residual, in the model's own units; NaN if none was evaluated."""
        return float(max(self.residuals["residual"], default=0.0)) if self.evaluated else math.nan

    @property
    def verdict(self) -> str:
        """Whether it passed, in a sentence or two."""
        if not self.passed:
            return "The audit FAILED."
        cautions = f", with {counted(len(self.cautions), 'caution')}" if self.cautions else ""
        return f"The audit passed{cautions}. {unchecked_stability(self.findings)}".strip()

    @property
    def worst(self) -> pd.DataFrame:
        """The worst residual of each equation, and where it is."""
        return self.residuals.drop_duplicates("equation")[["equation", "index", "residual"]]

    def adding(self, *findings: Finding) -> "Audit":
        """The same audit, with these further `findings`."""
        return replace(self, findings=(*self.findings, *findings))

    def excusing(self, *names: str, with_caution: bool = False) -> "Audit":
        """The same audit, with failures of the checks in `names` reduced to notes.

        `with_caution` makes them cautions.
        """
        findings = (
            replace(finding, passed=None, is_caution=with_caution)
            if finding.name in names and finding.passed is False
            else finding
            for finding in self.findings
        )
        return replace(self, findings=tuple(findings))

    def shown(self, detail: bool = False) -> list[Finding]:
        """The findings to show. Without `detail`, all that passed are one, and none has `more`."""
        if detail:
            return list(self.findings)
        passed = [finding.name for finding in self.findings if finding.passed]
        together = Finding(counted(len(passed), "check"), True, f"{', '.join(passed)}.")
        others = [
            replace(finding, more=())
            for label in ("note", "caution", "FAIL")
            for finding in self.findings
            if finding.label == label
        ]
        return [together, *others] if passed else others

    def summary(self, detail: bool = False) -> str:
        """The findings and the verdict as text: in short, or with every `detail`."""
        return "\n".join([*map(_in_full, self.shown(detail)), self.verdict])

    def __str__(self) -> str:
        return self.summary()

    def assert_passed(self) -> None:
        """Raise `AssertionError` with the findings that failed, if any did."""
        if failed := [finding for finding in self.findings if finding.passed is False]:
            raise AssertionError("\n".join([self.verdict, *map(_in_full, failed)]))

    def headline(self) -> dict[str, Any]:
        """The `verdict` and the `cautions` as plain data, with which result.json begins."""
        cautions = [{"name": each.name, "detail": each.detail} for each in self.cautions]
        return {"verdict": self.rating, "cautions": cautions}

    def record(self) -> dict[str, Any]:
        """The audit as plain data, which `mpec audit --json` prints."""
        return {
            **self.headline(),
            "passed": self.passed,
            "max_residual": self.max_residual if self.evaluated else None,
            "stable": self.stability and self.stability.stable,
            "stability": self.stability and asdict(self.stability),
            "tipping": self.tipping and asdict(self.tipping),
            "findings": [asdict(finding) for finding in self.findings],
            "worst_residuals": self.worst.to_dict("records"),
            "binding": self.binding,
            "shadow_prices": self.shadow_prices,
            "other_equilibria": [asdict(other) for other in self.other_equilibria],
        }


def caution(name: str, detail: str, more: Iterable[str] = ()) -> Finding:
    """A finding that leaves the result usable, but that its verdict leads with."""
    return Finding(name, None, detail, tuple(more), is_caution=True)


def model_cautions(notes: Iterable[str]) -> list[Finding]:
    """The caution that a model's own `notes` raise, if any opens as one."""
    own = [note.removeprefix(CAUTION) for note in notes if note.startswith(CAUTION)]
    return [caution("model", " ".join(own))] if own else []


def plain_notes(notes: Iterable[str], audit: Audit | None) -> list[str]:
    """Those of a result's `notes` that are not already among the cautions of its `audit`."""
    said = " ".join(each.detail for each in audit.cautions) if audit and audit.passed else ""
    return [note for note in notes if str(note).removeprefix(CAUTION) not in said]


def not_checked(reason: str, *names: str) -> list[Finding]:
    """A note for each of the checks in `names`, which could not be made for this `reason`."""
    return [Finding(name, None, f"{NOT_CHECKED}: {reason}.") for name in names]


def unchecked_stability(findings: Iterable[Finding]) -> str:
    """The sentence that a verdict ends with, if these `findings` leave stability open."""
    is_open = (x.name.endswith("stability") and x.detail.startswith(NOT_CHECKED) for x in findings)
    return "Stability was not checked." if any(is_open) else ""


def unevaluated(*findings: Finding) -> Audit:
    """An audit that has these findings and no residuals."""
    columns = ["equation", "index", "residual", "slack", "passed", "meaning"]
    return Audit(findings, pd.DataFrame(columns=columns), None, (), evaluated=False)


def _in_full(finding: Finding) -> str:
    return "\n      ".join([str(finding), *finding.more])
