"""Formulas expand as R's do, names are only text, and new data is matched or refused."""

import itertools
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_auxspline as pas
from pymc_auxspline.data.design import Variable
from pymc_auxspline.data.expansion import Expander
from pymc_auxspline.data.formula import DERIVATIVES, OPERATIONS, read_formula
from pymc_auxspline.data.levels import match_levels

SHORT = {"draws": 50, "tune": 50, "chains": 1, "random_seed": 1, "progressbar": False}
SHORT |= {"compute_convergence_checks": False}
RNG = np.random.default_rng(0)
CELLS = pd.DataFrame(list(itertools.product("pqr", "st", "uv")) * 8, columns=list("abc"))
FRAME = CELLS.assign(x=RNG.normal(size=96), z=RNG.normal(size=96), site=np.arange(96) % 5)
FRAME = FRAME.assign(y=np.exp(RNG.normal(FRAME["x"] + FRAME["site"], 0.3)))


def parts_of(text):
    expander = Expander(FRAME)
    return expander.expand(read_formula(f"~ {text}", "formula", False)[1]).parts, expander.rows


def formulas():
    def join(inner):
        pairs = st.tuples(inner, st.sampled_from("++-*:/"), inner)
        return (
            pairs.map(" ".join)
            | pairs.map(lambda pair: f"({' '.join(pair)})")
            | pairs.map(lambda pair: f"({pair[0]} + {pair[2]})**2")
        )

    terms = st.recursive(st.sampled_from("abcxz"), join, max_leaves=6)
    return st.tuples(st.sampled_from(["", "0 + "]), terms, st.sampled_from(["", " - 1"])).map(
        "".join
    )


@settings(max_examples=300)
@given(formulas())
def test_the_columns_span_what_patsys_do(text):
    try:
        theirs = np.asarray(patsy.dmatrix(text, FRAME))
    except patsy.PatsyError:
        return
    try:
        parts, rows = parts_of(text)
    except ValueError as error:  # Only if a difference has left nothing.
        assert "nothing to fit" in str(error) or "-" in text
        return
    ours, rank = np.hstack([part.matrix(rows) for part in parts]), np.linalg.matrix_rank
    assert ours.shape[1] == rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs]))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("b * x", ["Intercept", "b[t]", "x", "b[t]:x"]),
        ("0 + b", ["b[s]", "b[t]"]),
        ("b:c", ["Intercept", "c[v]", "b[t]:c[u]", "b[t]:c[v]"]),
        ("b / x + b", ["Intercept", "b[t]", "b[s]:x", "b[t]:x"]),
        ("x*z - z:x", ["Intercept", "x", "z"]),
        ("b + C(b)", ["Intercept", "b[t]"]),
    ],
)
def test_the_names_of_coefficients(text, labels):
    assert [label for part in parts_of(text)[0] for label in part.labels] == labels


def test_the_names_of_groups():
    found = [part.variable for part in parts_of("0 + (x | a / b) + (0 + c | site)")[0]]
    assert found == ["1|a", "x|a", "1|a:b", "x|a:b", "c[u]|site", "c[v]|site"]


@pytest.mark.parametrize(
    "name", ["draw", "chain", "a_b__", "Intercept", "sigma", "gam_record", "s(x)_z", "a[q]", "v0"]
)
def test_a_columns_name_is_only_text(name):
    frame = FRAME.rename(columns={"z": name})
    plain = pas.gam("log(y) ~ s(x) + a + z", FRAME, **SHORT)
    idata = pas.gam(f"log(y) ~ s(x) + a + `{name}`", frame, **SHORT)
    np.testing.assert_array_equal(pas.predict_y(idata, frame), pas.predict_y(plain, FRAME))
    np.testing.assert_array_equal(pas.effects(idata), pas.effects(plain))
    pas.gam_model(f"`{name}` ~ s(x) + a", frame).initial_point()


@pytest.mark.parametrize(
    ("known", "new", "places"),
    [
        ([1, 3], ["3", " 1", "3.0", "7"], [1, 0, 1, -1]),
        (["03", "5"], [3, 5.0, 4], [0, 1, -1]),
        (["03", "5"], ["3"], [-1]),
        ([False, True], ["True", 0], [1, 0]),
        (["2020-01-31 00:00:00"], ["2020-01-31", "2020-01-30"], [0, -1]),
        ([2**60 + 1], [str(2**60), str(2**60 + 1)], [-1, 0]),
    ],
)
def test_a_level_is_matched_whatever_its_type(known, new, places):
    assert match_levels(pd.Series(new, dtype=object), known, "g").tolist() == places


def test_new_data_is_matched_or_refused():
    idata = pas.gam("log(y) ~ x + (1 | site) + (1 | a)", FRAME, **SHORT)
    again = pas.predict_y(idata, FRAME.astype({"site": str}))
    np.testing.assert_array_equal(again, pas.predict_y(idata))
    with pytest.raises(ValueError, match="a has the level 'P ', and the fit has 'p'"):
        pas.predict_y(idata, FRAME.assign(a="P "))
    with pytest.raises(ValueError, match="held numbers in the fit"):
        pas.predict_y(idata, FRAME.assign(x=pd.Timestamp("2020-01-01")))


def test_an_exposure_is_found_again_or_missed_aloud():
    frame = FRAME.assign(people=FRAME["y"], cases=RNG.poisson(FRAME["y"]))
    by_column = pas.gam("cases ~ x", frame, "poisson", exposure=frame["people"], **SHORT)
    np.testing.assert_array_equal(pas.predict_y(by_column, frame), pas.predict_y(by_column))
    by_value = pas.gam("cases ~ x", frame, "poisson", exposure=frame["people"].values, **SHORT)
    for idata, rows in ((by_value, frame), (by_column, frame[["x"]])):
        with pytest.warns(UserWarning, match="no exposure, so each is given the median"):
            pas.predict_y(idata, rows)


@pytest.mark.parametrize(
    ("text", "column", "message", "quiet"),
    [
        ("w", ["?"] + ["1", "2.5"] * 47 + ["3"], r"w is text that holds numbers .* '\?'", "C(w)"),
        ("w", ["1,200", "3,400"] * 48, "w is text that holds numbers", "(1 | w)"),
        ("(1 | w)", ["a", "b", "B "] * 32, "'B ' and 'b', which differ only by case", "x"),
        ("s(x, by=w)", [1, 2, 3] * 32, r"by=C\(w\)", "s(x, by=I(w))"),
    ],
)
def test_a_doubtful_column_is_remarked_on(text, column, message, quiet):
    with pytest.warns(UserWarning, match=message):
        pas.gam_model(f"y ~ {text}", FRAME.assign(w=column))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        pas.gam_model(f"y ~ {quiet}", FRAME.assign(w=column))


@pytest.mark.parametrize("options", [{}, {"discard_tuned_samples": False}], ids=["direct", "pymc"])
def test_the_log_likelihood_of_a_transform_is_that_of_y(options):
    idata = pas.gam("log(y) ~ x", FRAME, log_likelihood=True, **SHORT, **options)
    sigma, median = idata.posterior["sigma"].values[..., None], np.exp(pas.predict_y(idata).values)
    expected = stats.lognorm(sigma, scale=median).logpdf(FRAME["y"])
    np.testing.assert_allclose(idata.log_likelihood["log(y)"], expected)


def test_a_transform_that_folds_y_has_no_jacobian():
    with pytest.warns(UserWarning, match="no Jacobian"):
        idata = pas.gam("I(z**2) ~ x", FRAME, log_likelihood=True, **SHORT)
    assert np.isfinite(idata.log_likelihood["I(z ** 2)"]).all()


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_derivative(name):
    tree = [name, ["column", "y"], ["sqrt", ["column", "y"]]][: 1 + OPERATIONS[name].nin]
    variable, y = Variable("y", tree), np.linspace(1.1, 1.5, 5)
    above, below = (variable.evaluate({"y": y + step}, 5) for step in (1e-6, -1e-6))
    found = np.exp(variable.log_jacobian({"y": y}))
    np.testing.assert_allclose(found, np.abs(above - below) / 2e-6, rtol=1e-6)
    assert name in DERIVATIVES
