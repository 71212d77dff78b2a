"""How time and memory grow with the number of places, beside the NumPy fixed point."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import measure
from benchmarks.speed.comparisons import FEW_CITIES
from benchmarks.speed.problems import RECOVERED, few_parameters, many_parameters
from benchmarks.speed.timing import timed, timed_when_ready

USUAL, SOLVED, ESTIMATED = 280, (70, 280, 1000, 2800), (70, 280, 1000)
PREFECTURES, COUNTIES = 300, 3000
LARGE = {
    "inversion": "Backing out productivities and amenities",
    "estimate": "Estimating five parameters, with standard errors",
    "counterfactual": "A counterfactual, from the solved model",
}
AGREEMENT = 1e-5  # With the reference, whose standard errors come from differences.


def solving() -> Iterator[str]:
    rehearsal, seconds = few_parameters(FEW_CITIES), {}
    for cities in SOLVED:
        problem = measure(few_parameters, cities).value
        sides = ("ours:solve", "peers.fixed_point:populations")
        ours, peer = (timed(side, problem, rehearsal) for side in sides)
        np.testing.assert_allclose(ours.value, peer.value, rtol=1e-8)
        seconds[cities] = ours.seconds
        yield (
            f"Solving {cities:,} cities: {ours.seconds:.3g} s and {ours.gigabytes:.2f} GB; "
            f"the fixed point {peer.seconds:.3g} s and {peer.gigabytes:.2f} GB."
        )
    most = max(SOLVED)
    yield f"{most:,} cities take {seconds[most] / seconds[USUAL]:.0f} times as long as {USUAL}."


def estimating() -> Iterator[str]:
    rehearsal = many_parameters(FEW_CITIES)
    for cities in ESTIMATED:
        problem = many_parameters(cities)
        sides = ("ours:estimate", "peers.newton:estimate")
        ours, peer = results = [timed(side, problem, rehearsal) for side in sides]
        assert all(problem.error(each.value) < RECOVERED for each in results)
        yield (
            f"Estimating {len(problem.start):,} parameters of {cities:,} cities: "
            f"{ours.seconds:.3g} s and {ours.gigabytes:.2f} GB; "
            f"nested Newton {peer.seconds:.3g} s and {peer.gigabytes:.2f} GB."
        )


def counties() -> Iterator[str]:
    for name, work in LARGE.items():
        few, many = (timed_when_ready(f"large:{name}", count) for count in (PREFECTURES, COUNTIES))
        if not (error := max(few.value, many.value)) < AGREEMENT:
            raise SystemExit(f"{work}: the answer is {error:.1e} from the reference's.")
        yield (
            f"{work}: {few.seconds:.3g} s and {few.gigabytes:.2f} GB at {PREFECTURES} cities, and "
            f"{many.seconds:.3g} s and {many.gigabytes:.2f} GB at {COUNTIES:,}, which is "
            f"{many.seconds / few.seconds:.0f} times as long. The error is {error:.0e}."
        )
