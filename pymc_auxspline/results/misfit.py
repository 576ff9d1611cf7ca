"""Checks of a regression's family and of its mean, from randomised quantile residuals.

Each draw gives a statistic that would be standard normal if the model were right, and if the draw
were the truth. Its variance of one is that of its posterior mean plus its posterior variance. So
the mean is judged against what is left of the one, which allows for whatever the fit has absorbed.
"""

import itertools

import numpy as np
from scipy import special, stats

from pymc_auxspline.components.base import Role
from pymc_auxspline.components.group import Group
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D
from pymc_auxspline.numerics.precision import LEAST_PROBABILITY, TINY
from pymc_auxspline.results.advice import Finding, family_remedy, is_large, other_link
from pymc_auxspline.results.residuals import Residuals
from pymc_auxspline.spec.record import Spec

# What is left of the variance is estimated from few draws, and is not believed below this.
LEAST_VARIANCE = 0.15
# The tests of skewness and kurtosis need this many rows.
FEWEST_ROWS = 20
# The mean is checked on this many rows at most, for this many variables, and for this many levels.
MOST_ROWS, MOST_VARIABLES, MOST_LEVELS = 20_000, 15, 7
# Real y that are never negative have too many zeros from this share on.
MANY_ZEROS = 0.05

# Zeros beyond those expected matter from this share of the rows on.
EXTRA_ZEROS = 0.04
# The binomial law of the zeros needs a chance strictly between zero and one, and a positive size.
LEAST_CHANCE, LEAST_SIZE = 1e-12, 1e-3
# A direction that is shorter than this, relative to the others, is only rounding.
RANK_TOLERANCE = 1e-6
# The predictor is clipped to these quantiles, so that one far row cannot pass for a bend.
CLIPPED_TO = (0.01, 0.99)


def _z_scores(draws: Floats2D) -> Floats:
    """Return the z-score of the posterior mean of each of some statistics: (draws, statistics)."""
    variance = draws.var(axis=0)
    left = np.maximum(1.0 - variance, LEAST_VARIANCE) + variance / len(draws)
    return np.asarray(draws.mean(axis=0) / np.sqrt(left))


def _chi_squared(draws: Floats2D) -> tuple[float, float]:
    """Return the length of those z-scores, and its p-value."""
    squares = float((_z_scores(draws) ** 2).sum())
    return squares**0.5, float(stats.chi2.sf(squares, draws.shape[1])) if draws.size else 1.0


def _zeros_among_amounts(y: Floats) -> Finding | None:
    """Look for a pile of zeros at the foot of a y that was taken to be continuous."""
    if y.min() != 0.0 or y.max() == 0.0:
        return None
    zeros = np.count_nonzero(y == 0.0)
    counts = not (y % 1).any()
    tied = np.unique(y[y > 0.0], return_counts=True)[1].max()
    p_value = stats.binom.sf(zeros - 1, zeros + tied, 0.5) if zeros > MANY_ZEROS * len(y) else 1.0
    remedy = 'family="hurdle_gamma"'
    remedy += ', or "zero_inflated_negative_binomial" if these are counts' * counts
    advice = f"y is never negative, and often zero. Pass {remedy}."
    return Finding(zeros / tied, float(p_value), advice, True)


def _zeros_among_draws(y: Floats, drawn: Array) -> Finding | None:
    """Set the number of zeros against that in the posterior predictive draws."""
    if not drawn.any():
        return _zeros_among_amounts(y)
    count = np.count_nonzero(y == 0.0)
    p_value = float(special.ndtr((drawn.mean() + 1.0 - count) / (drawn.std() + 0.5)))
    matters = bool(count - drawn.mean() > EXTRA_ZEROS * len(y))
    return Finding(count / drawn.mean(), p_value, "There are too many zeros.", matters)


def zeros(found: Residuals) -> Finding | None:
    """Set the number of zeros against its law, which is about a binomial with the same moments."""
    fitted, y = found.fitted, found.y[found.counted]
    count = np.count_nonzero(y == 0.0)
    if found.zeros is not None:
        return _zeros_among_draws(found.y, found.zeros)
    if fitted is not None and fitted.spec.seeks_changes:  # A stretch of zeros is a change.
        return None
    if found.is_real:
        return _zeros_among_amounts(y)
    if fitted is None or "zeros" not in found.family.remedies:
        return None
    chances = fitted.law(found.eta, fitted.spec.rows).cdf(0.0)[:, found.counted]
    expected = chances.sum(axis=1) + LEAST_CHANCE
    chance = np.clip((chances**2).sum(axis=1) / expected, LEAST_CHANCE, 1.0 - LEAST_CHANCE)
    as_many = special.betainc(
        count, np.maximum(expected / chance - count + 1.0, LEAST_SIZE), chance
    )
    z = _z_scores(
        -special.ndtri(np.clip(as_many, LEAST_PROBABILITY, 1.0 - LEAST_PROBABILITY))[:, None]
    )[0]
    p_value = float(special.ndtr(-z)) if count else 1.0
    advice = f"There are too many zeros. {family_remedy(found, 'zeros', ('psi',))}"
    matters = count - expected.mean() > EXTRA_ZEROS * len(y)
    return Finding(count / expected.mean(), p_value, advice, matters)


def shape(found: Residuals) -> Finding | None:
    """Test the skewness and the kurtosis of the residuals, as D'Agostino and Pearson do."""
    if "shape" not in found.family.remedies or len(found.y) < FEWEST_ROWS:
        return None
    each = [test(found.scores, axis=1).statistic for test in (stats.skewtest, stats.kurtosistest)]
    remedy = family_remedy(found, "shape", ("alpha", "nu", "sigma"))
    advice = f"y has another shape than family={found.family.name!r} gives it. {remedy}"
    length, p_value = _chi_squared(np.column_stack(each))
    return Finding(length, p_value, advice, is_large(length, len(found.y)))


def _new_directions(columns: Floats2D, known: Floats2D) -> Floats2D:
    """Return an orthonormal basis of what some columns add to the known ones and a constant."""
    known = np.column_stack([np.ones(len(known)), known])
    left = columns - known @ np.linalg.lstsq(known, columns, rcond=None)[0]
    directions, sizes, _ = np.linalg.svd(left, full_matrices=False)
    return np.asarray(directions[:, sizes > RANK_TOLERANCE * np.linalg.norm(columns)])


def link(found: Residuals) -> Finding | None:
    """Look for a bend in the residuals along the predictor, as Tukey and Pregibon do."""
    fitted, rows = found.fitted, slice(None, None, -(-len(found.y) // MOST_ROWS))
    if fitted is None or (fitted.spec.trend and (found.is_real or found.family.remedies)):
        return None
    eta = np.asarray(found.eta[0])[:, rows]
    centred = np.clip(eta, *np.quantile(eta, CLIPPED_TO, axis=1, keepdims=True))
    centred -= centred.mean(axis=1, keepdims=True)
    spread = (centred**2).mean(axis=1, keepdims=True)
    if not np.ptp(eta, axis=1).any():
        return None
    bend = (
        centred**2 - spread - centred * (centred**3).mean(axis=1, keepdims=True) / (spread + TINY)
    )
    lengths = np.linalg.norm(bend, axis=1)
    curved = lengths > RANK_TOLERANCE * spread[:, 0]  # A predictor with two values has no bend.
    if not curved.any():
        return None
    along = (bend * found.scores[:, rows]).sum(axis=1)[curved] / lengths[curved]
    advice = f"The mean does not follow the {fitted.spec.link.name} link, or a term is missing."
    advice += f" {other_link(found, fitted.spec.link)}"
    length, p_value = _chi_squared(along[:, None])
    return Finding(length, p_value, advice, is_large(length, eta.shape[1]))


class _Regressors:
    """The variables of the mean of a regression, on some of its rows."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.rows = spec, slice(None, None, -(-len(spec.y) // MOST_ROWS))
        signal = (one for one in spec.predictors[0].components if one.role is not Role.NOISE)
        parts = [one for one in signal if not isinstance(one, Group)]
        self.together = [one.reads for one in parts]
        self.curved = {key for one in parts if not isinstance(one, Linear) for key in one.reads}
        effects = (one.reads for one in parts if one.role is Role.EFFECT)
        self.keys = sorted(set().union(*effects))[:MOST_VARIABLES]

    def text(self, key: str) -> str:
        """Return a variable as a formula has it."""
        if self.spec.formula is None:
            return key
        variable = self.spec.formula.variables[key]
        coded = variable.levels is not None and not isinstance(variable.levels[0], str | bool)
        return f"C({variable.written})" if coded else variable.written

    def is_factor(self, key: str) -> bool:
        """Tell whether a variable has levels."""
        return self.spec.formula is not None and bool(self.spec.formula.variables[key].levels)

    def values(self, key: str) -> Array:
        """Return a variable."""
        return self.spec.rows.values[key][self.rows]

    def basis(self, key: str, degree: int) -> Floats2D:
        """Return a factor's commonest levels but one, or powers of the ranks of some numbers."""
        values = self.values(key)
        if self.is_factor(key):
            levels = np.argsort(-np.bincount(values), kind="stable")[1:MOST_LEVELS]
            return np.asarray(values[:, None] == levels, float)
        ranks = stats.rankdata(values) / len(values) - 0.5
        return np.asarray(ranks[:, None] ** np.arange(1, degree + 1))


def _worst(found: Residuals, rows: slice, directions: dict[str, Floats2D]) -> Finding | None:
    """Test some sets of directions, each with its advice, and allow for how many there are."""
    tests = {
        advice: _chi_squared(found.scores[:, rows] @ one)
        for advice, one in directions.items()
        if one.size
    }
    if not tests:
        return None
    advice = min(tests, key=lambda one: (tests[one][1], -tests[one][0]))
    length, p_value = tests[advice]
    matters = is_large(length, len(directions[advice]))
    return Finding(length, min(p_value * len(tests), 1.0), advice, matters)


def curvature(found: Residuals) -> Finding | None:
    """Look for a curve in each number that has only a slope."""
    if found.fitted is None or found.is_by_hand:
        return None
    own, directions = _Regressors(found.fitted.spec), {}
    where = (
        "" if found.has_formula else " in a formula for `gam`, beside trend(), season() and ar()"
    )
    for key in own.keys:
        values = own.values(key)
        if key not in own.curved and not own.is_factor(key) and len(np.unique(values)) > 3:
            advice = (
                f"The effect of {own.text(key)} is not a line. Write s({own.text(key)}){where}."
            )
            line = stats.zscore(values)[:, None]
            bends = found.whitened(np.hstack([own.basis(key, 3)[:, 1:], line**2]))
            directions[advice] = _new_directions(bends, found.whitened(line))
    return _worst(found, own.rows, directions)


def _interaction_term(own: _Regressors, a: str, b: str) -> str:
    a, b = sorted((a, b), key=own.is_factor)
    few = any(len(np.unique(own.values(key))) < 4 for key in (a, b) if not own.is_factor(key))
    if own.spec.formula is None:
        return "a `Surface` with margins=False"
    if not (own.is_factor(b) or few):
        return f"ti({own.text(a)}, {own.text(b)})"
    a, b = sorted((a, b), key=lambda key: own.is_factor(key) or key not in own.curved)
    if a in own.curved and not own.is_factor(a):
        return f"s({own.text(a)}, by={own.text(b)})"
    return f"{own.text(a)}:{own.text(b)}"


def interaction(found: Residuals) -> Finding | None:
    """Look for the products of each two variables that share no term."""
    if found.fitted is None or (found.fitted.spec.trend and not found.has_formula):
        return None
    own, directions = _Regressors(found.fitted.spec), {}
    bases = {key: own.basis(key, 2) for key in own.keys}
    for a, b in itertools.combinations(own.keys, 2):
        if not any({a, b} <= keys for keys in own.together):
            products = (bases[a][:, :, None] * bases[b][:, None, :]).reshape(len(bases[a]), -1)
            advice = (
                f"{own.text(a)} and {own.text(b)} interact. Add {_interaction_term(own, a, b)}."
            )
            alone = found.whitened(np.hstack([bases[a], bases[b]]))
            directions[advice] = _new_directions(found.whitened(products), alone)
    return _worst(found, own.rows, directions)
