"""What a check has found, and remedies that a fit has not taken already."""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.links import IDENTITY, LOG, LOGIT, Link
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.residuals import Residuals
from pymc_auxspline.spec.record import JACOBIAN, POSITION

# A check fails below this p-value. With all of them, a right model fails up to 2% of the time.
LEVEL = 0.002
# In thousands of rows any departure is significant. It matters if the bands are too wide or too
# narrow by this factor, or if the mean is off by this many sds of the noise, in root mean square.
BAND_ERROR, MEAN_ERROR = 1.15, 0.2
# A row is named if it holds this share of the squared residuals, and so as much as a mean that is
# off by MEAN_ERROR; and this many times as much as the next row.
LONE_SHARE, AHEAD_OF_NEXT = MEAN_ERROR**2, 2.0
# No row of a right model has a normal score beyond this, but once in a million.
FAR_SCORE = 4.9
_PYMC_REMEDIES = {
    "season": "Add a term such as Spline(name, x, period={:.6g}, intercept=False).",
    "trend": "Give the Spline degree=1, and jumps=True if it may also break.",
    "overdispersion": "Use pm.NegativeBinomial or pm.BetaBinomial, or add an effect for each row.",
    "zeros": "Use pm.HurdleGamma, or pm.Censored if zero is a limit of detection.",
    "curvature": "Put a Spline in place of that slope.",
    "link": "Try another function of the predictor, such as pm.math.exp, or add a term.",
    "interaction": "Add a Surface of the two, with margins=False.",
    "varying sd": "Let the scale vary: sigma * pm.math.exp(Spline(name, x, intercept=False)).",
    "outliers": "Use pm.StudentT, or another likelihood with long tails.",
    "shape": "Try another likelihood, such as pm.StudentT, pm.LogNormal or pm.NegativeBinomial.",
    "correlation": "Use ARNormal as the likelihood, or add an ARNormal series to the predictor.",
}


class Finding(NamedTuple):
    """The result of one check."""

    statistic: float
    p_value: float
    advice: str  # What to do if the p-value is small.
    matters: bool  # The departure, if real, is large enough to change the curves or their bands.


def is_large(z_score: float, rows: int) -> bool:
    """Tell whether a z-score from some rows means that their mean is off by MEAN_ERROR."""
    return bool(abs(z_score) > MEAN_ERROR * np.sqrt(rows))


def correlation_matters(correlation: float) -> bool:
    """Tell whether a lag-one correlation makes the band of a mean too narrow by BAND_ERROR."""
    return bool((1.0 + correlation) / (1.0 - correlation + TINY) > BAND_ERROR**2)


def correlation_remedy(found: Residuals, usual: str) -> str:
    """Return what to do about correlated noise: the `usual` remedy, unless another comes first."""
    if "correlation" in found.family.remedies:
        return either([found.family.remedies["correlation"]])
    if found.fitted is not None and found.fitted.is_correlated:
        return "One lag does not explain it: look for a `season`."
    return usual


def is_transformed(found: Residuals) -> bool:
    """Tell whether the fit is to logs, or to some other transform of a column."""
    spec = found.fitted and found.fitted.spec
    return bool(spec and (spec.transform is not IDENTITY or JACOBIAN in spec.rows.values))


def can_take_logs(found: Residuals) -> bool:
    """Tell whether to advise a fit to log(y)."""
    return bool(found.y.min() > 0.0) and not is_transformed(found)


def either(remedies: list[str]) -> str:
    """Join those of some remedies that are not empty into a sentence."""
    text = ", or ".join(filter(None, remedies))
    return f"{text[:1].upper()}{text[1:]}." if text else ""


def family_remedy(found: Residuals, check: str, parameters: tuple[str, ...]) -> str:
    """Return a family's remedy for a check, and a formula for the first of some parameters."""
    own = found.family.remedies[check]
    remedies = [] if own.startswith("fit ") and is_transformed(found) else [own]
    names = [one.name for one in found.family.parameters]
    name = next((name for name in parameters if name in names[1:]), None)
    if name is not None and found.fitted is not None:
        if found.fitted.spec.predictors[names.index(name)].components:
            remedies.append(f"add terms to the formula of {name}")
        else:
            remedies.append(f'give {name} a formula, with parameters={{"{name}": ...}} in `gam`')
    return either(remedies)


def other_link(found: Residuals, link: Link) -> str:
    """Say what to try in place of a link that the mean does not follow."""
    if found.family.is_a_time:
        return 'Look for an interaction, or try another of "hazard", "weibull" and "lognormal".'
    if link is LOGIT:
        return "For another link, such as the probit, write the model with `Spline`."
    if link is LOG and found.is_real:
        return "If the effects add, leave out `link`."
    if link is LOG:
        return 'If the effects add, pass family="normal" with a formula for sigma.'
    if not found.family.has_law:
        return "Look for an interaction, or if the effects multiply, fit log(y)."
    if can_take_logs(found):
        return 'If the effects multiply, fit log(y), or pass family="gamma".'
    mostly_positive = np.quantile(found.y, 0.25) >= 0.0  # The link bounds the mean, and not y.
    if "log" in found.family.links and mostly_positive and not is_transformed(found):
        return 'If the effects multiply, pass link="log".'
    return "Look for an interaction, or for a column that the model lacks."


def varying_sd_remedy(found: Residuals, term: str) -> str:
    """Say how to let the spread of y follow a term, or what else to try if it does so already."""
    fitted, spread = found.fitted, found.family.parameters[1].name
    modelled = [] if fitted is None else [one.name for one in fitted.spec.terms(1)]
    others = [
        'pass family="student"' * (found.is_real and not found.family.heavy_tailed),
        ("fit log(y)" if found.has_formula else 'pass transform="log"') * can_take_logs(found),
    ]
    if fitted is not None and "errors" in fitted.extras:
        return "The `errors` do not describe it. Correct them, or leave them out."
    is_there = f"{spread}_{term}" in modelled or (term.startswith("trend") and bool(modelled))
    if found.has_formula and is_there:
        return either([f"add other terms to the formula of {spread}", *others])
    if found.has_formula and fitted is not None and fitted.spec.predictors[1].components:
        return f"Add {term} to the formula of {spread}."
    if found.has_formula and found.is_real:
        return f'Pass sigma="~ {term}".'
    if found.has_formula:
        return f'Pass parameters={{"{spread}": "~ {term}"}}.'
    if fitted is not None and modelled and fitted.spec.function == "detect":
        return either([*others, 'call `fit` with noise="varying"'])
    return either([*others, "give `weights`"]) if modelled else 'Pass noise="varying".'


def in_pymc_terms(check: str, finding: Finding, found: Residuals) -> Finding:
    """Return a finding with the remedy for a hand-written model, after the same first sentence."""
    fault = finding.advice.partition(". ")[0].rstrip(".")
    if check == "shape":
        fault = "y has another shape than its likelihood gives it"
    remedy = _PYMC_REMEDIES[check].format(finding.statistic)
    if check == "correlation" and check in found.family.remedies:
        return finding
    if check == "zeros" and found.family.discrete:
        remedy = "Use pm.ZeroInflatedPoisson, or the like for your likelihood."
    return finding._replace(advice=f"{fault}. {remedy}")


def lone_row(found: Residuals) -> str:
    """Name the row that stands far beyond all the others, if there is one."""
    fitted, scores = found.fitted, np.abs(found.scores).mean(axis=0)
    if scores.max() < FAR_SCORE or found.family.heavy_tailed or (fitted and fitted.has_outliers):
        return ""
    squares = scores**2
    if fitted is not None and found.family.describes_y and not found.is_real:
        # Their scores stop at eight, and Pearson's go on.
        eta = [np.mean(one, axis=0) if np.ndim(one) == 2 else one for one in found.eta]
        law = fitted.law(eta, fitted.spec.rows)
        squares = np.nan_to_num((found.y - law.mean()) ** 2 / (law.var() + TINY))
    second, row = np.argsort(squares)[-2:]
    share = squares[row] / (squares.sum() + TINY)
    if share < LONE_SHARE or squares[row] < AHEAD_OF_NEXT * squares[second]:
        return ""
    y, name = found.y[row], "y"
    if fitted is not None:
        y, name = fitted.spec.transform.invert(y), fitted.spec.name
        row = fitted.spec.rows.values.get(POSITION, np.arange(len(found.y)))[row]
    return (
        f"Row {row}, counting from 0, where {name} is {y:.10g}, holds {share:.0%} of the squared "
        "residuals. See whether that value is right."
    )
