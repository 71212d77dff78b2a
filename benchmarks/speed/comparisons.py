"""mpec beside each peer, on the same problem. Sides that disagree stop the benchmark."""

from collections.abc import Iterator
from importlib.util import find_spec
from itertools import count

from benchmarks.measuring import Measured, measure
from benchmarks.speed.peers import asl_library, fixed_point, swarm
from benchmarks.speed.problems import RECOVERED, Problem, few_parameters, many_parameters
from benchmarks.speed.timing import timed, timed_when_ready

CITIES, FEW_CITIES = 279, 45
SWARM_SECONDS = 600
HEADING = f"{'':<58}{'mpec s':>8}{'peer s':>9}{'faster':>9}{'mpec GB':>9}{'peer GB':>9}"
PEERS = {
    "stock_pyomo": "stock Pyomo, ASL and Ipopt",
    "casadi_matrices": "CasADi and Ipopt",
    "newton": "nested Newton",
    "fixed_point": "fixed point in least squares",
}


def many() -> Iterator[str]:
    problem, rehearsal = many_parameters(CITIES), many_parameters(FEW_CITIES)
    ours = _recovered("ours:estimate", problem, rehearsal)
    for peer in ("stock_pyomo", "casadi_matrices", "newton"):
        yield _beside(ours, peer, problem, rehearsal)


def few() -> Iterator[str]:
    problem, rehearsal = _few_parameters(), many_parameters(FEW_CITIES)
    ours = _recovered("ours:estimate", problem, rehearsal)
    yield _beside(ours, "fixed_point", problem, rehearsal)


def few_by_swarm() -> Iterator[str]:
    ours = _recovered("ours:estimate", problem := _few_parameters(), many_parameters(FEW_CITIES))
    flown = measure(swarm.estimate, problem, SWARM_SECONDS)
    found, objective = flown.value
    yield _row(f"{len(problem.start)} parameters: nested loops in a particle swarm", ours, flown)
    yield f"  It stops at the objective {objective:.1e}, {problem.error(found):.2%} from the truth."


def derivatives() -> Iterator[str]:
    work, problem = "A Jacobian and a Hessian: ASL", many_parameters(CITIES)
    if cause := missing("stock_pyomo"):
        yield f"{work}: skipped, as {cause}."
        return
    ours, peer = (
        timed_when_ready(f"derivatives:{side}", problem) for side in ("by_mpec", "by_asl")
    )
    for one, other in zip(ours.value, peer.value, strict=True):
        if not (gap := abs(one - other).max() / abs(other).max()) < 1e-12:
            raise SystemExit(f"{work}: the matrices differ by {gap:.1e}.")
    yield _row(f"{work}, on the same constraints", ours, peer)
    yield _row(
        f"{work}, against the shipped model", timed_when_ready("ours:derivatives", problem), peer
    )


def missing(peer: str) -> str:
    """Why a peer cannot run here; empty if it can."""
    if peer == "casadi_matrices" and not find_spec("casadi"):
        return "it needs the package casadi"
    return asl_library.missing() if peer == "stock_pyomo" else ""


def _few_parameters() -> Problem:
    """From the first random start that leads the fixed point to the truth."""
    problems = (few_parameters(CITIES, seed) for seed in count())
    return next(x for x in problems if x.error(fixed_point.estimate(x)) < RECOVERED)


def _beside(ours: Measured, peer: str, problem: Problem, rehearsal: Problem) -> str:
    work = f"{len(problem.start)} parameters: {PEERS[peer]}"
    if cause := missing(peer):
        return f"{work}: skipped, as {cause}."
    return _row(work, ours, _recovered(f"peers.{peer}:estimate", problem, rehearsal))


def _recovered(name: str, problem: Problem, rehearsal: Problem) -> Measured:
    result = timed(name, problem, rehearsal)
    if not (error := problem.error(result.value)) < RECOVERED:
        raise SystemExit(f"{name} ends {error:.1e} from the truth, so its time means nothing.")
    return result


def _row(work: str, ours: Measured, peer: Measured) -> str:
    times = f"{ours.seconds:8.3g}{peer.seconds:9.3g}{peer.seconds / ours.seconds:9.3g}"
    return f"{work:<58}{times}{ours.gigabytes:9.2f}{peer.gigabytes:9.2f}"
