import numpy as np
import pytest
from scipy import signal

from pymc_auxspline.sampler.tuning.effort import ENOUGH_MOVES, FEWEST_MOVES, MOST_REPEATS, Effort


def tuned(correlation, sites=100, fewest_repeats=1):
    effort, noise = Effort(sites, False), np.random.default_rng(0).normal(size=1000)
    for value in signal.lfilter([1.0], [1.0, -correlation], noise):
        effort.observe(3, value)
    effort.freeze(fewest_repeats)
    return effort


def test_independent_draws_get_the_least_work_and_end_the_tuning_early():
    effort = tuned(0.0)
    assert (effort.repeats, effort.per_knot) == (1, effort.least)
    assert sum(effort.may_rest() for _ in range(100)) == 96


def test_correlated_draws_get_more_work_and_all_of_their_tuning():
    effort = tuned(0.98)
    assert 3 <= effort.repeats <= MOST_REPEATS
    assert effort.per_knot == effort.most
    assert not any(effort.may_rest() for _ in range(100))


@pytest.mark.parametrize(("sites", "repeats"), [(100, 5), (4000, 2), (100_000, 1)])
def test_updates_are_repeated_only_where_they_are_cheap(sites, repeats):
    assert tuned(0.0, sites, fewest_repeats=5).repeats == repeats


def test_a_quick_term_still_moves_in_each_of_many_turns():
    effort = tuned(0.0)
    effort.take_turns(24)
    assert effort.repeats * effort.moves(False) >= 24 * FEWEST_MOVES


def test_a_long_recorded_curve_gets_more_moves_but_not_in_tuning():
    effort = tuned(0.0)
    before = effort.moves(True)
    effort.note_recording(1_000_000)
    assert (effort.moves(True), effort.moves(False)) == (before, ENOUGH_MOVES)
