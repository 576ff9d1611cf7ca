import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_auxspline as pas
from pymc_auxspline.sklearn import GAMClassifier, GAMRegressor

SHORT = {"draws": 50, "tune": 50, "chains": 1}
RNG = np.random.default_rng(0)
X = pd.DataFrame({"y": RNG.uniform(size=200), "a b": RNG.choice(["p", "q"], 200), "one": 1.0})
Y = RNG.normal(np.sin(6 * X["y"]) + (X["a b"] == "p"), 0.2)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@parametrize_with_checks([GAMRegressor(**SHORT), GAMClassifier(**SHORT)])
def test_scikit_learns_own_checks(estimator, check):
    """None is expected to fail."""
    check(estimator)


def test_the_default_formula_and_a_pickle():
    model = GAMRegressor(random_state=0, **SHORT).fit(X, Y)
    assert model.formula_ == "y_y ~ s(`y`) + `a b`" and model.score(X, Y) > 0.9
    np.testing.assert_allclose(
        model.predict(X), pas.predict_y(model.idata_).mean(("chain", "draw"))
    )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_a_pipeline_and_a_search():
    pipeline = make_pipeline(StandardScaler(), GAMClassifier(random_state=0, **SHORT))
    assert cross_val_score(pipeline, X[["y"]], np.where(Y > 0.5, "up", "down"), cv=3).min() > 0.6
    grid = {"formula": ["y + `a b`", "out ~ s(y) + `a b`"]}
    search = GridSearchCV(GAMRegressor(random_state=0, **SHORT), grid, cv=3).fit(X, Y)
    assert search.best_index_ == 1


def test_a_quantile():
    x, y = np.random.default_rng(0).random((2, 400))
    model = GAMRegressor(family="quantile", q=0.8, draws=200, chains=1, random_state=0)
    below = y < model.fit(x[:, None], y).predict(x[:, None])
    assert abs(below.mean() - 0.8) < 3 * np.sqrt(0.8 * 0.2 / 400)


def test_bad_input():
    with pytest.raises(ValueError, match="TransformedTargetRegressor"):
        GAMRegressor("log(out) ~ y").fit(X, Y)
    with pytest.raises(ValueError, match="X has NaN for 'y' in row 0"):
        GAMRegressor().fit(X.assign(y=X["y"].shift()), Y)
