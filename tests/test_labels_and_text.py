"""Inputs that could be misread in silence: labels, coordinates and text. Data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_auxspline as pas
from benchmarks.tools import Inline
from pymc_auxspline.data.labels import note_on_order

TINY = dict(draws=10, tune=10, chains=1, random_seed=1, progressbar=False)
TINY |= dict(compute_convergence_checks=False)
DAYS = pd.date_range("2020-01-01", periods=40)
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RNG.random(40), "y": RNG.poisson(5, 40), "w": 20.0 + np.arange(40)}, DAYS)
ROWS["g"] = list("abcd") * 10


def notes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(one.message) for one in caught)


def in_a_model(make):
    with pm.Model():
        make()


def predict_with(other):
    idata = pas.gam("y ~ x", ROWS, "poisson", exposure=ROWS.w, **TINY)
    pas.predict_y(idata, ROWS[["x"]], exposure=other.w)


def forecast_with(other):
    idata = pas.fit(
        DAYS - pd.Timedelta(days=40), ROWS.y.values, covariates={"w": ROWS.w.values}, **TINY
    )
    pas.forecast(idata, steps=40, covariates=other[["w"]])


CALLS = {
    "x": lambda other: pas.fit(other.x, ROWS.y, **TINY),
    "dates as x": lambda other: pas.fit(DAYS, other.y, **TINY),
    "exposure": lambda other: pas.fit(ROWS.x, ROWS.y, "poisson", exposure=other.w, **TINY),
    "trials": lambda other: pas.fit(ROWS.x, ROWS.y, "binomial", trials=other.w, **TINY),
    "errors": lambda other: pas.detect(ROWS.y, errors=other.w, **TINY),
    "by": lambda other: pas.fit(ROWS.x, ROWS.y, by=other.g, **TINY),
    "covariates": lambda other: pas.fit(ROWS.x, ROWS.y, covariates={"w": other.w}, **TINY),
    "weights": lambda other: pas.gam("y ~ x", ROWS, weights=other.w, **TINY),
    "a dict as data": lambda other: pas.gam("y ~ x", {"y": ROWS.y, "x": other.x}, **TINY),
    "Spline": lambda other: in_a_model(lambda: pas.Spline("f", ROWS.x, by=other.g)),
    "Surface": lambda other: in_a_model(lambda: pas.Surface("f", (ROWS.x, other.w))),
    "predict_y": predict_with,
    "forecast": forecast_with,
}


@pytest.mark.parametrize("name", CALLS)
def test_labels_in_another_order_are_remarked_on(name):
    assert notes(lambda: CALLS[name](ROWS)) == ""
    assert "Rows are matched by position" in notes(lambda: CALLS[name](ROWS[::-1]))


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        (pd.RangeIndex(1990, 1995), pd.RangeIndex(1991, 1996), True),
        (pd.RangeIndex(1990, 1995), pd.RangeIndex(2000, 2005), True),
        (pd.RangeIndex(5), pd.RangeIndex(4, -1, -1), True),
        (pd.RangeIndex(5), pd.Index([0, 1, 2, 4, 3]), True),
        (DAYS[:5], DAYS[20:25], True),
        (pd.RangeIndex(5), pd.RangeIndex(1990, 1995), False),
        (pd.RangeIndex(5), DAYS[:5], False),
        (pd.RangeIndex(5), pd.Index(np.arange(5.0)), False),
        (pd.Index([1.0, np.nan]), pd.Index([1.0, np.nan]), False),
        (DAYS[:5].tz_localize("UTC"), DAYS[:5].tz_localize("UTC").tz_convert("Asia/Tokyo"), False),
        (DAYS[:5], DAYS[:5].tz_localize("UTC"), False),
        (DAYS[:5], DAYS[:5].to_period(), False),
        (DAYS[:5], DAYS[:5].as_unit("s"), False),
        (pd.CategoricalIndex(list("ab")), pd.CategoricalIndex(list("ab"), list("cba")), False),
        (
            pd.MultiIndex.from_tuples([(1, 2), (3, 4)]),
            pd.MultiIndex.from_tuples([(3, 4), (1, 2)]),
            True,
        ),
    ],
)
def test_which_labels_disagree(first, second, differ):
    columns = {"a": pd.Series(1.0, first), "b": pd.Series(1.0, second)}
    assert bool(note_on_order(columns)) == differ


def test_the_coordinate_of_a_data_array_is_its_labels():
    y = xr.DataArray(ROWS.y.values, {"time": DAYS})
    assert note_on_order({"y": y, "weights": ROWS.w[::-1]}) and not note_on_order(
        {"y": y, "w": ROWS.w}
    )


def test_row_labels_that_stand_for_times_are_remarked_on():
    y = pd.Series(RNG.normal(size=40), RNG.permutation(40))
    assert "index of y is taken for x" in notes(lambda: pas.detect(y, **TINY))
    assert notes(lambda: pas.detect(y.rename_axis("year"), **TINY)) == ""
    table = pd.DataFrame({"y": y, "id": "a"})
    options = dict(y="y", by="id", method=pas.detect, executor=Inline(), **TINY)
    assert "index of y is taken for x" in notes(lambda: pas.fit_many(table, **options))


def test_years_in_a_range_index_are_the_times_of_a_long_table():
    table = pd.DataFrame(
        {"y": RNG.normal(size=40), "id": "a"}, pd.RangeIndex(1980, 2020, name="year")
    )
    fits = pas.fit_many(table, y="y", by="id", method=pas.detect, executor=Inline(), **TINY)
    assert fits["a"].constant_data["f_training_x"][0] == 1980


@pytest.mark.parametrize(
    ("formula", "dim"),
    [
        ("y ~ x + (1 | g)", "1|g_group"),
        ("y ~ x + g", "g_column"),
        ("y ~ s(x, by=g)", "s(x)_level"),
        ("y ~ s(x, by=g, pooled=True)", "s(x)_level"),
        ("y ~ s(x)", "s(x)_beta_dim_0"),
        ("y ~ s(x)", "y_dim_0"),
    ],
)
def test_a_trace_is_read_by_its_coordinates(formula, dim):
    idata = pas.gam(formula, ROWS, **TINY)
    labels = (idata.observed_data if dim == "y_dim_0" else idata.posterior)[dim].values
    turned = idata.sel(**{dim: labels[::-1]})
    np.testing.assert_allclose(pas.predict_y(turned, ROWS), pas.predict_y(idata, ROWS))
    for table in (pas.effects, pas.check):
        pd.testing.assert_frame_equal(table(turned), table(idata))


def test_rows_and_curves_are_read_by_their_coordinates():
    idata = pas.fit(ROWS.x, ROWS.w - 19, "genpareto", dims="day", **TINY)
    turned = idata.sel(day=np.arange(40)[::-1], f_curve=idata.posterior["f_curve"].values[::-1])
    pd.testing.assert_frame_equal(pas.check(turned), pas.check(idata))


def test_a_trace_without_some_groups_is_refused():
    idata = pas.gam("y ~ x + (1 | g)", ROWS, **TINY)
    with pytest.raises(ValueError, match="pass the whole trace"):
        pas.predict_y(idata.sel(**{"1|g_group": ["c", "d"]}), ROWS)


@pytest.mark.parametrize("values", [list("ba") * 20, [20, 10] * 20])
def test_arrows_dictionaries_are_factors(values):
    arrow = pytest.importorskip("pyarrow")
    column = pd.arrays.ArrowExtensionArray(arrow.array(values).dictionary_encode())
    idata = pas.gam("y ~ k", ROWS.assign(k=column), **TINY)
    assert f"k[{values[1]}]" in pas.effects(idata).index
    assert pas.predict_y(idata, ROWS.assign(k=column)).sizes["point"] == 40


PRICES = np.round(np.tile(np.linspace(5, 9, 14), 3)[:40], 2)
TEXTS = {
    "currency": [f"${one}" for one in PRICES.round()],
    "a code for a currency": [f"EUR {one}" for one in PRICES],
    "percent": [f"{one}%" for one in PRICES.round()],
    "units": [f"{one} km/h" for one in PRICES],
    "bounds": [f"<{one}" for one in PRICES],
    "month names": DAYS[np.arange(40) % 14].strftime("%d %b %Y"),
    "slashes": DAYS[np.arange(40) % 14].strftime("%Y/%m/%d"),
    "names": [f"person {one}" for one in range(40)],
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_that_is_no_factor_is_remarked_on(name):
    assert "v is text" in notes(lambda: pas.gam_model("y ~ v", ROWS.assign(v=TEXTS[name])))


@pytest.mark.parametrize(
    "levels", [["1st", "2nd"], ["5 mg", "10 mg"], ["site 1", "site 2"], ["May", "June"]]
)
def test_an_ordinary_factor_is_not(levels):
    assert notes(lambda: pas.gam_model("y ~ v", ROWS.assign(v=levels * 20))) == ""


@pytest.mark.parametrize("other", ["Lie\u0300ge", "Li\u00e8ge\u200b", "Li\u00e8ge\u00a0"])
def test_two_spellings_of_a_level_are_remarked_on(other):
    rows = ROWS.assign(town=["Li\u00e8ge", "Namur"] * 19 + [other] * 2)
    for formula in ("y ~ town", "y ~ (1 | town)"):
        assert "Unicode" in notes(lambda: pas.gam_model(formula, rows))  # noqa: B023
    assert "Unicode" in notes(lambda: in_a_model(lambda: pas.Spline("f", rows.x, by=rows.town)))


@pytest.mark.parametrize("name", ["alpha", "nu", "rho"])
def test_a_covariate_may_have_the_name_of_another_familys_parameter(name):
    def effect(label):
        options = dict(transform="log", covariates=pd.DataFrame({label: ROWS.x}), **TINY)
        return pas.effects(pas.fit(DAYS, ROWS.w, **options)).loc[label].rename(None)

    pd.testing.assert_series_equal(effect(name), effect("offer"))


@pytest.mark.parametrize("formula", ["y ~ s(v)", "y ~ log(v)", "v ~ x", "y ~ x + offset(v)"])
@pytest.mark.parametrize("all_text", [True, False])
def test_text_among_numbers_is_named_by_its_first_cell(formula, all_text):
    v = [str(one) if all_text else one for one in ROWS.w]
    v[9], v[20], v[21] = "n/a", "?", "?"
    rows = ROWS.assign(v=v, y=ROWS.y.mask(DAYS[2] > DAYS), x=ROWS.x.mask(DAYS[2] > DAYS))
    with pytest.raises(ValueError, match="'n/a' in row 9"):
        pas.gam(formula, rows)


def test_a_response_with_thousands_separators_is_told_of_them():
    for values in ([f"{1000 * one:,.0f}" for one in ROWS.w], ["1,200", "1,500"] * 20):
        with pytest.raises(ValueError, match="thousands") as caught:
            pas.gam("v ~ x", ROWS.assign(v=values))
        assert "bernoulli" not in str(caught.value)
