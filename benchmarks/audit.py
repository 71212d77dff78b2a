"""The audits of a simulated economy of 279 cities, beside the time that it takes to solve.

python -m benchmarks.audit
"""

import time
from collections.abc import Callable
from typing import Any

import mpec
from mpec.models.cities import build
from mpec.models.cities.study import read_economy

CITIES = 279


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


def main() -> None:
    run = mpec.load_run("demo", overrides={"simulation.cities": CITIES})
    model = build(read_economy(mpec.Inputs(run)), run.settings.parameters)
    audits = {"structure": timed(mpec.audit_structure, model)}
    _, solving = timed(mpec.solve, model)
    audits["quick"] = timed(mpec.audit_solution, model)
    audits["deep"] = timed(mpec.audit_solution, model, deep=True)
    for name, (audit, seconds) in audits.items():
        print(f"{name}: {seconds:.1f} s, {seconds / solving:.1f} times the solve\n{audit}\n")


if __name__ == "__main__":
    main()
