"""The NumPy peers of the speed comparisons solve the problems that they are timed on."""

import numpy as np
import pytest

from benchmarks.speed import ours
from benchmarks.speed.peers import fixed_point, newton, swarm
from benchmarks.speed.peers.equilibrium import Search, at_data, solve
from benchmarks.speed.peers.slopes import Columns
from benchmarks.speed.problems import few_parameters, many_parameters

CITIES = 45


@pytest.mark.parametrize("make", [few_parameters, many_parameters])
@pytest.mark.parametrize("peer", [fixed_point, newton])
def test_a_peer_recovers_the_truth(peer, make):
    problem = make(CITIES)
    assert problem.error(peer.estimate(problem)) < 1e-5


@pytest.mark.parametrize("make", [few_parameters, many_parameters])
def test_the_hand_written_slopes_match_finite_differences(make):
    search = Search(make(CITIES))
    state = solve(search.setting(np.zeros(len(search.free))))
    _, response, jacobian = newton.linearise(search, Columns(search.country), state)
    for column, nudge in enumerate(1e-5 * np.eye(len(search.free))):
        up, down = (solve(search.setting(x), state.unknowns, 1e-13) for x in (nudge, -nudge))
        moved, gaps = up.unknowns - down.unknowns, search.gaps(up) - search.gaps(down)
        assert response[:, column] == pytest.approx(moved / 2e-5, rel=1e-5, abs=1e-6)
        assert jacobian[:, column] == pytest.approx(gaps / 2e-5, rel=1e-5, abs=1e-5)


def test_mpec_and_the_fixed_point_solve_the_same_model():
    problem = few_parameters(CITIES)
    assert ours.solve(problem) == pytest.approx(fixed_point.populations(problem), rel=1e-9)


def test_mpec_recovers_a_barrier_for_every_city():
    problem = many_parameters(CITIES)
    assert problem.error(ours.estimate(problem)) < 1e-7


def test_the_papers_nested_loops_find_the_same_equilibrium():
    search = Search(few_parameters(CITIES))
    setting = search.setting(np.zeros(len(search.free)))
    looped = swarm.nested_loops(setting, at_data(search.country), 1e-9)
    assert looped.unknowns == pytest.approx(solve(setting).unknowns, abs=1e-6)
