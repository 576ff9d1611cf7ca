"""Series of thousands of rows: their seasons, their light turns, and their changes."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_auxspline as pas
from benchmarks import forecasts, long_series
from pymc_auxspline.fitting import detection
from pymc_auxspline.fitting.series import prepare
from pymc_auxspline.sampler import effort
from pymc_auxspline.spec.engine import make_sampler
from tests.helpers import assert_same_mean

QUIET = {"chains": 2, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def hours(weeks, step="h"):
    """Simulated: a day's shape, quiet weekends, correlated noise, and a rise after four weeks."""
    times = pd.date_range("2023-01-02", periods=weeks * 7 + 1, freq="D")
    times = pd.date_range(times[0], times[-1], freq=step, inclusive="left")
    noise = signal.lfilter([1.0], [1.0, -0.7], np.random.default_rng(0).normal(size=len(times)))
    by_day = (times.hour >= 8) & (times.hour < 18)
    mean = by_day * (8.0 - 6 * (times.day_of_week >= 5)) + 6 * (times >= "2023-01-30")
    return pd.Series(mean + noise, times)


@pytest.mark.parametrize(("step", "degree", "light_turns"), [("h", 0, 2), ("30min", 1, 4)])
def test_a_week_that_comes_round_often_has_fixed_knots_and_holds_still(step, degree, light_turns):
    spec = prepare(detection.make_request(None, hours(8, step), "normal", {}, 1000))[0]
    day, week = sorted(spec.terms(0)[1:], key=lambda one: one.stored.term.span.period)
    assert week.stored.term.knots_are_fixed and len(week.stored.term.intervals) == 168
    assert week.stored.term.space.degree == degree
    drifts = [one.name for one in spec.components if one.kind == "drift"]
    assert drifts == [f"{day.name}_drift"]
    sampler = make_sampler(spec, np.random.default_rng(0))
    sampler.effort.balance()
    assert sampler.engine.light_turns == light_turns


@pytest.mark.slow
def test_light_turns_give_the_posterior_of_whole_ones(monkeypatch):
    y, found = hours(8), []
    for most in (7, 0):
        monkeypatch.setattr(effort, "MOST_LIGHT_TURNS", most)
        idata = pas.detect(y, **QUIET)
        assert pas.changes(idata)["first"].tolist() == [pd.Timestamp("2023-01-30")]
        scalars = [idata.posterior[key].values[..., None] for key in ("rho", "sigma")]
        found.append(np.concatenate([pas.predict_y(idata, y.index[::150]), *scalars], axis=-1))
    assert_same_mean(*found)


@pytest.mark.slow
def test_real_hourly_demand_has_few_changes_and_beats_last_week():
    case = long_series.cases("elecdemand")[0]
    idata = pas.detect(case.past, **QUIET | {"chains": 1, "draws": 400})
    assert idata.posterior["f_n_knots"].mean() < 20
    paths = pas.forecast(idata, steps=len(case.future), random_seed=0)
    band = paths.quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
    error, covered = forecasts.score(case, band)
    assert error < np.abs(case.future.to_numpy() - case.past.to_numpy()[-168:]).mean()
    assert covered > 0.8
