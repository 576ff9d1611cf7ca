"""A model's record together with its draws: what predictions, checks and plots are made from."""

import contextlib
import json
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_auxspline.compat import Inference
from pymc_auxspline.components.base import Component
from pymc_auxspline.components.latent import LatentAR
from pymc_auxspline.components.mapped import ROW, Mapped
from pymc_auxspline.components.spikes import RowSpikes
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.families.base import Law, Linked
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Array, Floats, Numbers
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results import older_formats
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.draws import draws_of, group, ordered_group
from pymc_auxspline.traces.notes import Notes, read_notes
from pymc_auxspline.traces.ordering import by_labels
from pymc_auxspline.traces.term import Posterior, Trace, format_version, read_text, spline_names

# A varying sd is averaged over this many rows, which is enough for its usual size.
AVERAGED_ROWS = 50


class Fitted:
    """The whole model for y, and some of its draws."""

    def __init__(self, spec: Spec, posterior: Posterior) -> None:
        self.spec = spec
        self.posterior = posterior
        self.y = np.asarray(spec.y, float)

    def thinned(self, most: int) -> "Fitted":
        """Return the same for at most this many draws."""
        return Fitted(self.spec, self.posterior.thinned(most))

    def without_groups(self) -> "Fitted":
        """Return the same with the groups' effects and the pooled levels' departures at zero."""
        left = {one: one.without_groups() for one in self.spec.components}
        predictors = tuple(
            replace(one, components=tuple(filter(None, map(left.get, one.components))))
            for one in self.spec.predictors
        )
        return Fitted(replace(self.spec, predictors=predictors), self.posterior)

    def traces(self, *parameters: int) -> list[Trace]:
        """Return the spline terms of some parameters, or of all."""
        return [self.posterior.term(term.name) for term in self.spec.terms(*parameters)]

    @property
    def seasons(self) -> list[Trace]:
        """The periodic terms beside a trend."""
        return [one for one in self.traces(0) if self.spec.trend not in (None, one.name)]

    @cached_property
    def extras(self) -> list[str]:
        """The columns that are no part of a component, such as the trials or the exposure."""
        return [key for key in self.spec.family.extras if key in self.spec.rows.values]

    @property
    def is_correlated(self) -> bool:
        """Whether the noise has a correlation that may be other than zero."""
        return self.rho is not None

    @property
    def has_outliers(self) -> bool:
        """Whether the model lets some rows be outliers."""
        spikes = any(isinstance(one, RowSpikes) for one in self.spec.components)
        return spikes or self.spec.outliers is not None

    @property
    def rho(self) -> Expression | None:
        """The correlation of the noise, or of a latent series."""
        found = [one.rho for one in self.spec.components if isinstance(one, LatentAR)]
        found += [self.spec.predictors[-1].number] * ("time" in self.spec.known)
        return next((one for one in found if one.names), None)

    def innovation_sd(self) -> Floats:
        """Return draws of the usual sd of the innovations of correlated noise."""
        for one in self.spec.components:
            if isinstance(one, LatentAR):
                return np.asarray(one.sigma.evaluate(self.scalar)).ravel()
        few = np.linspace(0, len(self.y) - 1, AVERAGED_ROWS).astype(int)
        log_sd = np.atleast_2d(self.parameters(self.spec.rows.at(few))[1])
        return np.exp(log_sd).mean(axis=1) + self.known(self.spec.rows)["floor"]

    @property
    def besides_trend(self) -> list[Component]:
        """The seasons, their drifts and the covariates."""
        parts = self.spec.predictors[0].components if self.spec.trend else ()
        return [one for one in parts if one.name != self.spec.trend and not one.is_noise]

    def mean_besides_trend(self) -> Numbers:
        """Return the posterior mean of all those together, in the rows that were fitted."""
        few = self.posterior.thinned(100)
        return sum(
            one.predict(few, self.spec.rows, None).mean(axis=0) for one in self.besides_trend
        )

    def in_units(self, values: Floats) -> Floats:
        """Undo the log of y, if it was taken."""
        return np.exp(values) if "logged" in self.spec.facts else values

    def rows_at(self, x: Floats) -> Rows:
        """Return rows at some x, each with the median trials, exposure, weight and error."""
        values = {key: np.median(self.spec.rows.values[key]) for key in self.extras}
        values |= {"trials": max(int(values["trials"]), 1)} if "trials" in values else {}
        return Rows(len(x), values | {term.x: x for term in self.spec.terms()})

    def units(self, rows: Rows | None = None) -> Numbers:
        """Return what to divide y by for it to be on the curve's scale: trials, or exposure."""
        values = (rows or self.spec.rows).values
        return values.get("trials", values.get("exposure", 1.0))

    def scalar(self, name: str) -> Floats | None:
        """Return the draws of a scalar, or of a number that a step reported, as a column."""
        if name in self.posterior.posterior:
            return self.posterior.variable(name)[:, None]
        own = (one for one in self.spec.terms() if name.startswith(f"{one.name}_parameter_"))
        found = (
            self.posterior.term(one.name).stat(name.removeprefix(f"{one.name}_")) for one in own
        )
        return next((values[:, None] for values in found if values is not None), None)

    def parameters(
        self, rows: Rows, trend_alone: bool = False, rng: np.random.Generator | None = None
    ) -> list[Numbers]:
        """Return draws of the predictors. The first has the shape (draws, rows)."""
        spec, left_out = self.spec, self.besides_trend if trend_alone else []
        eta = [
            one.number.evaluate(self.scalar) + one.offset.evaluate(rows.values.__getitem__)
            for one in spec.predictors
        ]
        eta[0] = eta[0] + np.zeros((len(self.posterior), rows.size))
        for component, parameters in spec.components.items():
            if component not in left_out:
                share = component.predict(self.posterior, rows, rng)
                for a, p in enumerate(parameters):
                    eta[p] = eta[p] + (share[:, a] if len(parameters) > 1 else share)
        return eta

    def natural(self, eta: Linked) -> Linked:
        """Return the parameters on the family's own links, if the fit had another."""
        if self.spec.link == self.spec.family.links[0]:
            return eta
        # With no link a scale is positive at the data, but a draw may dip below zero between them.
        first = np.exp(eta[0]) if self.spec.link == "log" else np.log(np.maximum(eta[0], TINY))
        return [first, *eta[1:]]

    def known(self, rows: Rows, latent: bool = False) -> dict[str, Array]:
        """Return what the family takes as given; with `latent`, the draws of the outliers too."""
        known, outliers = self.spec.known_at(rows), self.spec.outliers
        return known | (
            {"outliers": self.posterior.variable(outliers)} if latent and outliers else {}
        )

    def law(self, eta: Linked, rows: Rows) -> Law:
        """Return the SciPy distribution of each draw and row."""
        return self.spec.family.law(self.natural(eta), self.known(rows))

    def working_residuals(self) -> Floats | None:
        """Return y less its mean, on the scale of the predictor, unless y is binary or extreme."""
        spec = self.spec
        if spec.family.curves or (spec.link == "logit" and np.isin(self.y, (0, 1)).all()):
            return None
        eta = [
            np.mean(one, axis=0) if np.ndim(one) == 2 else one for one in self.parameters(spec.rows)
        ]
        mean = spec.family.mean(self.natural(eta), self.known(spec.rows))
        with np.errstate(invalid="ignore"):  # A row with no exposure or no trials has no residual.
            slopes = {"identity": 1.0, "log": mean, "logit": mean * (1.0 - mean / self.units())}
            return np.asarray((self.y - mean) / slopes[spec.link])

    def is_complete(self) -> bool:
        """Tell whether the trace has every variable. `var_names` may have left some out."""
        posterior, spec = self.posterior.posterior, self.spec
        needed = [name for one in spec.components if (name := one.saved_as)]
        needed += [
            name for one in spec.components if isinstance(one, Mapped) for name in one.gain.names
        ]
        if not all(name in posterior for name in (*needed, *filter(None, [spec.outliers]))):
            return False
        return all(
            self.scalar(name) is not None for one in spec.predictors for name in one.number.names
        )


def saved_records(idata: Inference) -> list[Saved]:
    """Return the records that a trace holds. A one-call function's comes first.

    For a model written by hand, each of the default step's engines reports one with its draws.
    """
    constants = group(idata, "constant_data")
    statistics = draws_of(idata, "sample_stats")
    owners = [owner for owner in ("gam", "f") if f"{owner}_record" in constants]
    records = [json.loads(str(read_text(constants, f"{owner}_model"))) for owner in owners]
    for key in (f"{name}_record" for name in spline_names(idata)):
        # There may be none, or a step that was used again on other data had too little room for it.
        with contextlib.suppress(KeyError, IndexError, TypeError, json.JSONDecodeError):
            records.append(json.loads(statistics[key].values.flat[0]))
    return records


def _noted_spec(notes: Notes, constants: xr.Dataset, observed: xr.Dataset) -> Spec | None:
    """Return the record in a step's notes, unless some rows of y have been left out."""
    arrays = {key: (f"{key}_entry", values) for key, values in notes.arrays.items()}
    spec = Spec.load(notes.record, constants.assign(arrays), observed)
    return spec if len(spec.rows.values[ROW]) == len(spec.y) else None


def read_fit(idata: Inference) -> Fitted | None:
    """Return the model for y with its draws, or None if the trace does not hold it."""
    constants = ordered_group(idata, "constant_data")
    observed = ordered_group(idata, "observed_data")
    if not len(observed) or not len(group(idata, "posterior")):
        return None
    names = spline_names(idata)
    records = saved_records(idata)
    posterior = Posterior(idata)
    spec = None
    if records and "family" in records[0] and records[0]["name"] in observed:
        if (dim := records[0]["dim"]) in observed.indexes:  # Its labels count the caller's rows.
            observed = observed.sortby(dim)
        spec = Spec.load(records[0], constants, observed)
        if not spec.owner and (len(observed) > 1 or len(spec.terms()) < len(names)):
            return None  # A step knew of only one part of the model.
    elif (notes := read_notes(idata)) and notes.record and notes.record["name"] in observed:
        spec = _noted_spec(notes, constants, observed)
    elif not records and all(format_version(constants, name) < 3 for name in names):
        spec = older_formats.read_spec(posterior, observed)
    if spec is None:
        return None
    labels = {dim: own for one in spec.components for dim, own in one.coordinates().items()}
    labels |= {spec.dim: np.asarray(spec.labels).tolist()} if spec.dim else {}
    draws = by_labels(posterior.posterior, labels)
    if draws is None or any(len(term.stored.term.x) != len(spec.y) for term in spec.terms()):
        return None  # Some levels or some rows have been left out.
    posterior.posterior = draws
    fitted = Fitted(spec, posterior)
    return fitted if fitted.is_complete() else None


def need_fit(idata: Inference, what: str) -> Fitted:
    """Return the model for y, or say that the trace lacks it."""
    fitted = read_fit(idata)
    if fitted is None:
        raise ValueError(
            f"{what} needs the model for y, which this trace does not hold. It serves `fit`, "
            "`detect`, `gam`, and models that add up terms, slopes, groups and offsets under one "
            "known likelihood. Any other part of that sum must be a pm.Deterministic. Otherwise "
            "use pm.sample_posterior_predictive. If you have picked out some variables, levels or "
            "rows, pass the whole trace."
        )
    return fitted


def is_one_of_several(trace: Trace) -> bool:
    """Tell whether a term has others added to it, in a model whose record could not be saved."""
    if any(trace.name in record.get("partial", ()) for record in saved_records(trace.idata)):
        return True
    return older_formats.is_one_of_several(trace)
