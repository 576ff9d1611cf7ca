"""The peers. None is a dependency of the package, and each is skipped if it is not installed."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.interpolate import BSpline

from benchmarks import tools
from benchmarks.signals import Series

_MGCV = """
library(mgcv)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
fits <- lapply(split(data, data$set), function(one) {
  size <- if (nrow(one) > 1000) 200 else min(40, nrow(one) - 5)
  weights <- if (size < 20) 3 else if (size > 40) 10 else 5
  fitted(gam(y ~ s(x, bs = "ad", k = size, m = weights), data = one, method = "REML"))
})
write(unlist(fits), arguments[2], ncolumns = 1)
"""


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def has_r() -> bool:
    if shutil.which("Rscript") is None:
        print("\nInstall R, with mgcv, survival, MASS and quantreg, to run this comparison.")
    return shutil.which("Rscript") is not None


def in_r(code: str, frame: pd.DataFrame, *arguments: str) -> Any:
    """Run some R that reads `data` and `arguments`, and return the numbers in its `out`."""
    before = "paths <- commandArgs(TRUE); arguments <- paths[-(1:2)]"
    before += "; data <- read.csv(paths[1], stringsAsFactors = TRUE)"
    after = "write.table(out, paths[2], row.names = FALSE, col.names = FALSE)"
    with tempfile.TemporaryDirectory() as folder:
        script, data, out = (Path(folder) / name for name in ("fit.R", "data.csv", "out.txt"))
        script.write_text("\n".join([before, code, after]))
        frame.to_csv(data, index=False)
        subprocess.run(["Rscript", script, data, out, *arguments], check=True, capture_output=True)
        return np.loadtxt(out)


def mgcv(sets: list[Series]) -> Any:
    """Return the fitted curves of mgcv's adaptive smooth, or None without R."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data, out = (Path(folder) / name for name in ("fit.R", "data.csv", "out.txt"))
        script.write_text(_MGCV)
        rows = np.vstack(
            [np.column_stack([0 * one.x + i, one.x, one.y]) for i, one in enumerate(sets)]
        )
        np.savetxt(data, rows, delimiter=",", header="set,x,y", comments="")
        subprocess.run(["Rscript", script, data, out], check=True, capture_output=True)
        return np.loadtxt(out).reshape(len(sets), -1)


def nutpie_rate(model: pm.Model, name: str, chains: int) -> float:
    """Return nutpie's least effective draws a second, with its own tuning and on one core."""
    import nutpie

    compiled, began = nutpie.compile_pymc_model(model), time.perf_counter()
    idata = nutpie.sample(compiled, chains=chains, cores=1, seed=1, progress_bar=False)
    seconds = time.perf_counter() - began
    return tools.least_ess(idata.posterior[name]) / seconds


def observe(f: Any, y: Any, family: str) -> None:
    if family == "poisson":
        pm.Poisson("y", pm.math.exp(f), observed=y)
    else:
        pm.Normal("y", f, pm.HalfNormal("sigma", y.std()), observed=y)


def penalised_spline(x: Any, y: Any, family: str = "normal") -> pm.Model:
    """Return 40 cubic B-splines whose coefficients are a non-centred random walk."""
    knots = np.concatenate([[x.min()] * 3, np.linspace(x.min(), x.max(), 38), [x.max()] * 3])
    design = BSpline.design_matrix(x, knots, 3).toarray()
    level, unit = (np.log(y.mean()), 1.0) if family == "poisson" else (y.mean(), y.std())
    with pm.Model() as model:
        steps = pm.HalfNormal("tau", unit) * pm.Normal("steps", shape=39)
        walk = pm.Normal("first", level, 2 * unit) + pm.math.concatenate([[0.0], steps.cumsum()])
        observe(pm.Deterministic("f", design @ walk), y, family)
    return model


def bart(x: Any, y: Any, family: str = "normal") -> pm.Model:
    """Return pymc-bart's model, with its defaults."""
    import pymc_bart

    with pm.Model() as model:
        observe(
            pymc_bart.BART("f", x[:, None], np.log(y + 0.5) if family == "poisson" else y),
            y,
            family,
        )
    return model


_FOLDS = """
library(mgcv)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
out <- matrix(0, nrow(data), 3)
for (fold in as.integer(arguments[-(1:4)])) {
  test <- data$fold == fold
  began <- Sys.time()
  family <- eval(parse(text = arguments[4]))
  fit <- gam(as.formula(arguments[3]), family, data[!test, ], method = "REML")
  out[test, 1] <- predict(fit, data[test, ], type = "response")
  out[test, 2] <- fit$sig2
  out[test, 3] <- as.numeric(Sys.time() - began, units = "secs")
}
write.table(out, arguments[2], row.names = FALSE, col.names = FALSE)
"""
_FAMILIES = {
    "normal": "gaussian()",
    "poisson": "poisson()",
    "bernoulli": "binomial()",
    "gamma": 'Gamma("log")',
    "negative_binomial": "nb()",
}


def mgcv_folds(frame: pd.DataFrame, formula: str, family: str, folds: Any = range(5)) -> Any:
    """Return each row's mean, dispersion and seconds, from the fit without the row's `fold`."""
    if shutil.which("Rscript") is None:
        return np.full((3, len(frame)), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        script, data, out = (Path(folder) / name for name in ("fit.R", "data.csv", "out.txt"))
        script.write_text(_FOLDS)
        frame.to_csv(data, index=False)
        command = ["Rscript", script, data, out, formula, _FAMILIES[family], *map(str, folds)]
        subprocess.run(command, check=True, capture_output=True)
        return np.loadtxt(out).T


_TABLE = """
library(mgcv)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
train <- data[data$held == 0, ]
test <- data[data$held == 1, ]
formula <- as.formula(arguments[3])
family <- function() eval(parse(text = arguments[4]))
seconds <- system.time(slow <- gam(formula, family(), train, method = "REML"))[["elapsed"]]
quick <- bam(formula, family(), train, discrete = TRUE)
means <- cbind(predict(slow, test, type = "response"), predict(quick, test, type = "response"))
write.table(cbind(means, seconds), arguments[2], row.names = FALSE, col.names = FALSE)
"""


def mgcv_table(terms: list[str], family: str, train: pd.DataFrame, test: pd.DataFrame) -> Any:
    """Return the means in the test rows from `gam` under REML and from `bam`; and `gam`'s wait."""
    if shutil.which("Rscript") is None:
        return np.nan, np.nan, np.nan
    sizes = {f"s({name})": min(10, train[name].nunique()) for name in train}
    terms = [f"{one[:-1]}, k = {sizes[one]})" if one in sizes else one for one in terms]
    with tempfile.TemporaryDirectory() as folder:
        script, data, out = (Path(folder) / name for name in ("fit.R", "data.csv", "out.txt"))
        script.write_text(_TABLE)
        pd.concat([train.assign(held=0), test.assign(held=1)]).to_csv(data, index=False)
        command = ["Rscript", script, data, out, f"y ~ {' + '.join(terms)}", _FAMILIES[family]]
        subprocess.run(command, check=True, capture_output=True)
        by_gam, by_bam, seconds = np.loadtxt(out).T
    return by_gam, by_bam, float(seconds[0])


def additive_ebm(family: str, train: pd.DataFrame, test: pd.DataFrame) -> Any:
    """Return the means in the test rows from an explainable boosting machine of main effects."""
    if not installed("interpret"):
        return np.nan
    from interpret import glassbox

    columns, options = train.columns[1:], {"interactions": 0, "n_jobs": 1, "random_state": 0}
    if family == "bernoulli":
        machine = glassbox.ExplainableBoostingClassifier(**options).fit(train[columns], train["y"])
        return machine.predict_proba(test[columns])[:, 1]
    objective = {"normal": "rmse", "gamma": "gamma_deviance"}.get(family, "poisson_deviance")
    machine = glassbox.ExplainableBoostingRegressor(objective=objective, **options)
    return machine.fit(train[columns], train["y"]).predict(test[columns])


def _segmented(kind: str) -> Any:
    """Return a search of ruptures for changes of the mean, under the usual BIC penalty."""
    import ruptures

    def method(y: Any) -> list[int]:
        z = pd.Series((y - np.nanmean(y)) / np.nanstd(y)).interpolate().bfill().to_numpy()
        search = getattr(ruptures, kind)("l2", min_size=2, jump=1).fit(z)
        return search.predict(pen=2 * np.log(len(y)))[:-1]

    return method


def _beast(y: Any) -> list[int]:
    import Rbeast

    trend = Rbeast.beast(
        y, start=0, season="none", quiet=True, mcmc_seed=1, print_param=False
    ).trend
    places, chances = np.atleast_1d(trend.cp), np.atleast_1d(trend.cpPr)
    return sorted(places[chances >= 0.5].round().astype(int).tolist())


def change_point_methods() -> dict[str, Any]:
    """Return each installed peer as a function from y to the first rows of its segments."""
    methods: dict[str, Any] = {"no change": lambda y: []}
    if installed("ruptures"):
        methods |= {f"ruptures, {kind}": _segmented(kind) for kind in ("Binseg", "Pelt")}
    return methods | ({"Rbeast": _beast} if installed("Rbeast") else {})


def r_series(name: str) -> Any:
    """Return the times and values of one of R's own series, or None without R."""
    if shutil.which("Rscript") is None:
        return None
    printed = subprocess.check_output(
        ["Rscript", "-e", f"cat(format(c(time({name}), {name}), digits = 15))"]
    )
    return np.array(printed.split(), float).reshape(2, -1)
