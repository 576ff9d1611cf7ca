"""Under steps or straight pieces, a level of `by` may sit a change out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.traces.term import Trace
from tests.helpers import assert_covers, sample

RUN = {"chains": 2, "tune": 200, "draws": 300, "random_seed": 1, "progressbar": False}
QUIET = RUN | {"compute_convergence_checks": False}
CODES, DAY = np.divmod(np.arange(135), 45)
# Simulated: a and c step up on day 21, and b on day 34.
TRUTH = 3.0 * (DAY > 20) * (CODES != 1) + 2.0 * (DAY > 33) * (CODES == 1)
DATA = pd.DataFrame({"animal": np.array(list("abc"))[CODES], "day": DAY})
DATA["y"] = TRUTH + np.random.default_rng(0).normal(0, 0.3, 135)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(2 + 0.5 * TRUTH))
STEPS = "y ~ s(day, degree=0, by=animal)"


def firsts(idata, name=None):
    return {one: pas.changes(idata, name, curve=one)["first"].tolist() for one in "abc"}


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (STEPS, "normal"),
        ("count ~ s(day, degree=0, by=animal)", "poisson"),
        ("y ~ trend(day, by=animal) + ar(day, by=animal) + outliers()", "normal"),
    ],
)
def test_each_level_has_its_own_changes(formula, family):
    idata = pas.gam(formula, DATA, family, **QUIET)
    assert firsts(idata) == {"a": [21], "b": [34], "c": [21]}
    table = pas.changes(idata).set_index("first")
    assert table["series"].to_dict() == {21: ["a", "c"], 34: ["b"]}
    assert pas.segments(idata, curve="b")["start"].round().tolist()[1:] in ([33], [34])


def test_bends():
    bends = 0.8 * np.maximum(DAY - 10 * (CODES + 1), 0)
    data = DATA.assign(y=bends + DATA["y"] - TRUTH)
    idata = pas.gam("y ~ s(day, degree=1, by=animal)", data, **QUIET)
    for animal, day in zip("abc", (10, 20, 30), strict=True):
        (change,) = pas.changes(idata, curve=animal).itertuples()
        assert abs(change.location - day) < 1.5 and change.size == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("options", [{"degree": 0}, {"degree": 1}, {"degree": 1, "jumps": True}])
def test_the_curves_on_all_the_knots_are_those_of_the_levels(options):
    """That holds beyond the data too, where each goes on with its own drift."""
    idata = pas.fit(DAY, DATA["y"], by=DATA["animal"], intercept=False, **options, **QUIET)
    x = np.linspace(-20, 70, 61)
    whole = pas.predict(idata, x=x)
    assert whole.dims == ("chain", "draw", "level", "point")
    assert idata.posterior["f_beta"].dims[2:] == ("f_level", "f_coefficient")
    for animal in "abc":
        from_its_term = Trace(idata, f"f[{animal}]").reported(x)[:, 0]
        np.testing.assert_allclose(
            whole.sel(level=animal).values.reshape(600, -1), from_its_term, atol=1e-7
        )
    np.testing.assert_allclose(idata.posterior["f"], pas.predict_y(idata), atol=1e-8)
    counts = [idata.posterior[f"{name}_n_knots"].mean() for name in ("f", "f[b]")]
    assert counts[0] > counts[1] + 0.9


def test_the_other_results_see_one_term(tmp_path):
    pas.gam(STEPS, DATA, **QUIET).to_netcdf(path := str(tmp_path / "trace.nc"))
    idata = compat.load_trace(path)
    assert pas.effects(idata).index[0] == "s(day)" and pas.effects(idata)["knots"].count() == 1
    assert [ax.get_ylabel() for ax in pas.plot_effects(idata)] == ["s(day)", "animal"]
    assert_covers(pas.difference(idata, "s(day)", "a", "b", x=[10, 30, 40]), [0.0, 3.0, 1.0])
    assert pas.knot_count(idata).idxmax() == 2
    assert pas.estimate(idata, method="map").shape == (3, 135)
    assert "[a, c]" in str(pas.summary(idata, "s(day)"))


@pytest.mark.parametrize("option", ["n_knots=2", "monotone='increasing'", "intervals=4"])
def test_levels_keep_common_knots_where_the_arguments_need_those(option):
    idata = pas.gam(f"y ~ s(day, degree=0, by=animal, {option})", DATA, **QUIET)
    assert "s(day)_shared_z" not in idata.posterior
    assert pas.knot_count(idata).idxmax() == 2


@pytest.mark.slow
@pytest.mark.parametrize("extended", [False, True])
def test_the_model_may_be_extended_by_hand(extended):
    """With a potential on the curve, the general sampler moves one level at a time."""
    with pas.gam_model(STEPS, DATA) as model:
        if extended:
            pm.Potential("slight", -1e-3 * (model["s(day)"] ** 2).sum())
        idata = sample(200)
    assert firsts(idata) == {"a": [21], "b": [34], "c": [21]}
    own = pas.predict(idata).values[:, :, CODES, np.arange(135)]
    np.testing.assert_allclose(idata.posterior["s(day)"], own, atol=1e-8)
