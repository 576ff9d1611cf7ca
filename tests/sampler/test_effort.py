import numpy as np
import pytest
from scipy import signal

from pymc_auxspline.sampler import effort
from tests.sampler.harness import Rig, make_term


def watched(correlation, rows=100):
    """A sampler whose term has seen a thousand draws with some autocorrelation."""
    rng = np.random.default_rng(0)
    rig = Rig("other", make_term(np.linspace(0, 1, rows)), None, rng)
    noise = rng.normal(size=rig.state.history.shape)
    rig.state.history[:] = signal.lfilter([1.0], [1.0, -correlation], noise, axis=0)
    return rig.sampler


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_the_autocorrelation_time_of_a_known_series(correlation):
    noise = np.random.default_rng(0).normal(size=(20_000, 20))
    times = effort.autocorrelation_times(signal.lfilter([1], [1, -correlation], noise, axis=0))
    # Ranks and the cut at 0.05 each take a few percent off.
    assert times.mean() == pytest.approx((1 + correlation) / (1 - correlation), rel=0.1)


def test_independent_draws_get_one_turn_and_end_the_tuning_early():
    sampler = watched(0.0)
    assert not sampler.effort.review(100) and sampler.effort.review(200)
    sampler.effort.freeze(200)
    assert sampler.engine.turns == 1


def test_correlated_draws_get_more_work_and_all_of_their_tuning():
    sampler = watched(0.98)
    assert not sampler.effort.review(900)
    sampler.effort.freeze(1000)
    assert 3 <= sampler.engine.turns <= effort.MOST_TURNS
    assert sampler.terms[0].moves_per_knot == effort.MOST_PER_KNOT


def test_a_stuck_term_with_very_many_knots_has_a_ceiling_on_its_work():
    sampler = watched(0.98)
    (term,), knots = sampler.terms, 300.0
    term.usual_knots = knots
    sampler.effort.freeze(1000)
    moves = sampler.engine.turns * term.moves_per_knot * knots
    assert effort.MOST_COST / 2 < moves * knots <= effort.MOST_COST


@pytest.mark.parametrize(("rows", "turns"), [(100, 2), (20_000, 1)])
def test_turns_are_added_sooner_where_they_are_cheap(rows, turns):
    sampler = watched(0.76, rows=rows)
    sampler.effort.freeze(1000)
    assert sampler.engine.turns == turns


def test_a_long_recorded_curve_gets_more_moves():
    short, long = watched(0.0), watched(0.0)
    long.effort.note_pymc(1_000_000)
    for sampler in (short, long):
        sampler.effort.freeze(1000)
    assert long.terms[0].moves_per_knot > 2 * short.terms[0].moves_per_knot
