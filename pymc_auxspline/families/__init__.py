"""The families of y. A new family is a file here, and a name below."""

import importlib

from pymc_auxspline.families.base import Family

FAMILIES: dict[str, Family] = {
    name: importlib.import_module(f"{__name__}.{name}").FAMILY
    for name in (
        "normal",
        "student",
        "poisson",
        "negative_binomial",
        "bernoulli",
        "binomial",
        "gamma",
        "beta",
        "beta_binomial",
        "zero_inflated_poisson",
        "zero_inflated_negative_binomial",
        "hurdle_gamma",
        "gev",
        "genpareto",
        "lognormal",
        "weibull",
        "hazard",
        "ordinal",
        "quantile",
        "autoregressive",
    )
}
