"""`detect` on several series, which are simulated."""

import numpy as np
import pandas as pd
import pytest

import pymc_auxspline as pas
from pymc_auxspline.traces.draws import group
from tests.fitting.test_business_series import DAYS, QUIET, SAMPLE, WEEK, T, reopened
from tests.helpers import assert_covers, assert_same_mean

AFTER = T >= 120
SHORT = QUIET | {"draws": 20, "tune": 20}


def shops():
    """All but "still" change together. "north" has a week, and a change of its own."""
    rng = np.random.default_rng(0)
    columns = {
        "north": rng.normal(3.0 * AFTER - 4.0 * (T >= 50) + WEEK[T % 7] / 10),
        "growing": 100 * np.exp(rng.normal(0.01 * T + 0.3 * AFTER, 0.05)),
        "counts": rng.poisson(np.where(AFTER, 7, 2)),
        "gaps": np.where((T < 30) | (T >= 200) | (T % 9 == 0), np.nan, rng.normal(-2.0 * AFTER)),
        "still": rng.normal(size=210),
    }
    return pd.DataFrame(columns, DAYS)


@pytest.fixture(scope="module")
def idata(tmp_path_factory):
    frame = shops()
    with pytest.warns(UserWarning, match="In the series 'gaps': y is missing in 59 of 210"):
        found = pas.detect(frame, log_likelihood=True, **QUIET)
    pd.testing.assert_frame_equal(frame, shops())
    return reopened(found, tmp_path_factory.mktemp("frames"))


def test_each_series_takes_part_or_sits_out(idata):
    table = pas.changes(idata).sort_values("location")
    assert table["first"].tolist() == list(DAYS[[50, 120]])
    assert table["series"].tolist() == [["north"], ["north", "growing", "counts", "gaps"]]
    assert pas.changes(idata, curve="still").empty
    assert pas.changes(idata, curve="gaps")["size"].item() == pytest.approx(-2.0, abs=0.6)
    assert pas.changes(idata, curve="growing")["percent_change"].item() == pytest.approx(35, abs=7)
    assert pas.knot_count(idata).idxmax() == 2 and pas.knot_count(idata, curve=2).idxmax() == 1
    assert len(pas.knots(idata)) == 2 and pas.knot_probability(idata, lower=DAYS[119]) > 0.99
    with pytest.raises(ValueError, match="curve='south' is not one of the series"):
        pas.changes(idata, curve="south")


def test_each_series_has_its_own_model_and_units(idata):
    lines = dict(
        line.split(": ", 1) for line in str(pas.summary(idata)).splitlines() if ": " in line
    )
    assert "7 days (probability 1.00)" in lines["north"] and "logs" in lines["growing"]
    assert "poisson" in str(pas.summary(idata, curve="counts"))
    curves = pas.predict(idata)
    assert curves.dims == (*SAMPLE, "curve", "point") and curves.sizes["point"] == 210
    assert_covers(curves.sel(curve="growing"), 100 * np.exp(0.01 * T + 0.3 * AFTER), 5.0)
    np.testing.assert_allclose(curves.sel(curve="growing"), idata.posterior["growing::f"])
    np.testing.assert_allclose(idata.observed_data["growing::y"], shops()["growing"])
    assert idata.log_likelihood["gaps::y"].shape == (1, 400, 151)
    means = pas.predict_y(idata).sel(curve="gaps").mean(SAMPLE, skipna=False)
    assert (np.isnan(means.values) == shops()["gaps"].isna()).all()
    assert_covers(pas.predict(idata, "season", curve="north"), (WEEK - WEEK.mean())[T % 7] / 10, 5)
    for table in (pas.check, pas.outliers, pas.segments, pas.effects):
        assert table(idata).index.unique("curve").tolist() == list(shops())


def test_forecasts_share_their_dates_and_not_their_noise(idata):
    paths = pas.forecast(idata, steps=5, random_seed=0)
    assert (paths["x"].values == pd.date_range(DAYS[-1], periods=6)[1:].values).all()
    assert paths.sel(curve="gaps").median() == pytest.approx(-2.0, abs=0.7)
    ranks = paths.isel(point=0, chain=0).to_pandas().rank()
    assert abs(ranks["north"].corr(ranks["still"])) < 4.5 / np.sqrt(400)
    with pytest.raises(ValueError, match="neither"):
        pas.forecast(idata)


def test_one_picture_shows_them_all(idata):
    ax = pas.plot_curve(idata, forecast=DAYS[-1:] + pd.Timedelta(days=1))
    assert [label.get_text() for label in ax.get_yticklabels()] == list(shops())
    marks = [one for one in ax.collections if type(one).__name__ == "LineCollection"]
    assert len(marks) == 5  # One change in four series, and one in one.
    alone = pas.plot_curve(idata, curve="growing", forecast=pas.forecast(idata, steps=3))
    assert alone.get_ylim()[1] > 1000
    assert "2 (" in pas.plot_knots(idata).get_title("left")
    with pytest.raises(ValueError, match="one series at a time"):
        pas.plot_check(idata)


def test_a_change_too_small_for_any_one_is_found_in_all():
    y = np.random.default_rng(0).normal(size=(210, 12)) + 0.45 * AFTER[:, None]
    table = pas.changes(pas.detect(y, **QUIET), prob=0.99)
    assert table["lower"].item() < 120 and table["upper"].item() > 119
    alone = [len(pas.changes(pas.detect(column, **QUIET))) for column in y.T]
    assert sum(alone) < 6


def test_a_constant_series_is_said_to_be_so_and_the_rest_goes_on():
    frame = shops()[["north"]].assign(**{"a/b": 5.0})
    with pytest.warns(UserWarning, match="'a/b': y is constant at 5"):
        idata = pas.detect(frame, **QUIET)
    assert pas.changes(idata)["series"].tolist() == [["north"]] * 2
    assert pas.changes(idata, curve="a/b").empty and "series_1::f" in idata.posterior


def test_each_series_takes_its_own_exposure_and_the_covariates():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"a": 100.0 + 200 * (T >= 70), "b": 50.0})
    offers = pd.DataFrame({"offer": rng.random(210) < 0.2})
    cases = rng.poisson(people.mul(0.2 * np.exp(0.5 * offers["offer"]), axis=0))
    cases = pd.DataFrame(cases, columns=["a", "b"])[["b", "a"]]
    idata = pas.detect(cases, family="poisson", exposure=people, covariates=offers, **QUIET)
    assert pas.changes(idata).empty
    assert pas.forecast(idata, steps=1, covariates={"offer": [True]}).sizes["curve"] == 2
    for name in "ab":
        assert_covers(idata.posterior[f"{name}::offer"], 0.5)


def test_a_seed_gives_the_same_draws_whatever_the_threads():
    one, two = (
        pas.detect(shops().iloc[:, :3], **SHORT | {"chains": 2, "cores": n}) for n in (1, 2)
    )
    assert group(one, "posterior").equals(group(two, "posterior"))


@pytest.mark.slow
def test_the_direct_path_is_the_model_that_it_writes():
    frame = shops().iloc[90:150][["north", "counts", "still"]]
    run = QUIET | {"chains": 2, "cores": 1, "season": [], "covariates": {"k": T[:60] % 3 == 0}}
    alone = pas.detect(frame, **run | {"draws": 2000})
    twin = pas.detect(frame, **run, callback=lambda **_: None)
    assert "diverging" not in twin.sample_stats  # The reading was confirmed, and left NUTS nothing.
    for name in ("posterior", "observed_data", "constant_data"):
        ours, theirs = (
            {key: one.dims for key, one in group(i, name).items()} for i in (alone, twin)
        )
        assert ours == theirs
    assert_same_mean(pas.predict_y(alone)[..., ::12], pas.predict_y(twin)[..., ::12])
    assert_same_mean(*(one.posterior["f_z"].sum("f_slot") for one in (alone, twin)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frame: frame.assign(shop="a"), {}, "column 'shop'.*Leave it out"),
        (lambda frame: frame.reset_index(), {}, "'index' holds dates.*make it the index"),
        (lambda frame: frame.assign(empty=np.nan), {}, "'empty': y is missing in all"),
        (lambda frame: frame.set_axis(["a", "a"], axis=1), {}, "distinct names"),
        (lambda frame: frame, {"x": T[:9]}, "x has 9 rows"),
        (lambda frame: frame, {"transform": "log"}, "'north': transform='log' needs a positive"),
        (lambda frame: frame, {"by": T % 2}, "by does not go"),
        (lambda frame: frame, {"weights": shops().iloc[:, 1:]}, "weights has no column 'north'"),
    ],
)
def test_bad_frames(change, options, message):
    with pytest.raises(ValueError, match=message):
        pas.detect(change(shops()[["north", "still"]]), **options, **SHORT)
