"""An audit in the terminal."""

from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from mpec.audit.findings import Audit

MOST_ROWS = 10
MOST_LINES = 40
STYLES = {True: "green", False: "bold red", None: "yellow"}


def show_audit(console: Console, audit: "Audit", detail: bool = False, verdict: str = "") -> None:
    """The worst residuals and a short verdict; with `detail`, every finding in full."""
    from mpec.audit.findings import LABELS

    worst = audit.worst if detail else audit.worst.head(MOST_ROWS)
    if len(worst):
        table = Table(box=box.SIMPLE_HEAD)
        table.add_column("equation", overflow="fold")
        table.add_column("worst at", overflow="fold")
        table.add_column("residual", justify="right")
        for name, index, size in worst.itertuples(index=False):
            table.add_row(Text(name), Text(index), f"{size:.1e}")  # As Text, a name is no markup.
        console.print(table)

    findings = Table.grid(padding=(0, 2))
    for _ in range(3):
        findings.add_column(overflow="fold")
    for finding in audit.shown(detail):
        label = Text(LABELS[finding.passed], STYLES[finding.passed])
        findings.add_row(label, Text(finding.name), Text(finding.detail))
        for line in finding.more[:MOST_LINES]:
            findings.add_row("", "", Text(line, "dim"))
        if (rest := len(finding.more) - MOST_LINES) > 0:
            findings.add_row("", "", Text(f"The JSON has {rest:,} more.", "dim"))
    console.print(findings)
    console.print(Text(f"\n{verdict or audit.verdict}", STYLES[audit.passed]))
