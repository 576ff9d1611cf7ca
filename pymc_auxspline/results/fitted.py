"""A model's record together with its draws: what predictions, checks and plots are made from."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.components.latent import LatentAR
from pymc_auxspline.components.mapped import Mapped
from pymc_auxspline.components.spikes import RowSpikes
from pymc_auxspline.components.views import View
from pymc_auxspline.data.design import Rows
from pymc_auxspline.data.inputs import Axis, Unchecked
from pymc_auxspline.families.base import Law, Linked
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Array, Floats, Numbers
from pymc_auxspline.numerics.links import IDENTITY, LINKS, LOGIT
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.term import Posterior, Trace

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
        return Fitted(self.spec.replacing(left), self.posterior)

    def view(self, component: Component) -> View:
        """Return what a component needs to describe itself."""
        spec = self.spec
        variables = {} if spec.formula is None else spec.formula.variables
        transform = spec.transform if component in spec.predictors[0].components else IDENTITY
        p = spec.components.get(component, (None,))[0]
        link = IDENTITY if p is None else LINKS[spec.family.parameters[p].link] if p else spec.link
        return View(self.posterior, spec.rows, variables, transform, transform.invert(self.y), link)

    def traces(self, *parameters: int) -> list[Trace]:
        """Return the splines that the rows read, in some parameters or in all."""
        return [term.draws(self.posterior) for term in self.spec.terms(*parameters) if term.reads]

    @property
    def trend(self) -> Trace | None:
        """The term that is the mean of y through the link, but for any other parts."""
        own = (one for one in self.spec.terms(0) if one.name == self.spec.trend)
        return next((one.draws(self.posterior) for one in own), None)

    @property
    def seasons(self) -> list[Trace]:
        """The latest shapes of the seasons."""
        return [one.draws(self.posterior) for one in self.spec.terms(0) if one.role is Role.SEASON]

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
        found += [self.spec.predictors[-1].number] * self.spec.family.is_serial
        return next((one for one in found if one.names), None)

    @property
    def series_key(self) -> str | None:
        """The key of the factor whose levels each have a series of noise, if there is one."""
        keys = [one.by for one in self.spec.components if isinstance(one, LatentAR)]
        keys += self.spec.known["series"].names if "series" in self.spec.known else []
        return next(filter(None, keys), None) if self.spec.formula else None

    def timeline(self) -> tuple[Floats, Axis]:
        """Return the times of a formula's rows, and what they were."""
        assert self.spec.formula is not None and self.spec.time is not None
        key = self.spec.time
        return self.spec.rows.values[key], self.spec.formula.variables[key].axis

    def is_closed(self, rows: Rows) -> Array:
        """Tell in which of some new rows y is zero for certain."""
        closed = self.spec.closed
        if closed is None:
            return np.zeros(rows.size, bool)
        return closed.holds(rows.values[str(self.spec.time)])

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
        """The seasons, their drifts and the effects, if there is a trend."""
        parts = self.spec.predictors[0].components if self.spec.trend else ()
        return [one for one in parts if one.name != self.spec.trend and one.role is not Role.NOISE]

    def mean_besides_trend(self) -> Numbers:
        """Return the posterior mean of all those together, in the rows that were fitted."""
        few, rows = self.posterior.thinned(100), self.spec.rows
        offset = sum(rows.values[key] for key in self._offsets())
        return offset + sum(one.predict(few, rows, None).mean(axis=0) for one in self.besides_trend)

    def _offsets(self) -> set[str]:
        """Return the keys of the offsets in the formula of the mean, if that has a trend."""
        has_both = self.spec.formula is not None and self.spec.trend is not None
        return self.spec.predictors[0].offset.names - {*self.extras} if has_both else set()

    def rows_at(self, x: Floats) -> Rows:
        """Return rows at some x, each with the median trials, exposure, weight and error."""
        values = {key: np.median(self.spec.rows.values[key]) for key in self.extras}
        values |= {"trials": max(int(values["trials"]), 1)} if "trials" in values else {}
        keys = [self.spec.time] if self.spec.formula else [term.x for term in self.spec.terms()]
        return Rows(len(x), values | dict.fromkeys(filter(None, keys), x))

    def usual_rows(self, key: str, x: Floats) -> Rows:
        """Return rows along one column, with each other at its median or its commonest level."""
        own, values = self.spec.rows.values[key], {}
        for other, column in self.spec.rows.values.items():
            usual = np.bincount(column).argmax() if column.dtype.kind == "i" else np.median(column)
            values[other] = x if np.array_equal(column, own) else np.full(len(x), usual)
        return Rows(len(x), values)

    def rows_of_trend(self, x: Floats) -> Rows:
        """Return usual rows along the trend, without any offsets."""
        (key,) = (one.x for one in self.spec.terms(0) if one.name == self.spec.trend)
        offsets = dict.fromkeys(self._offsets(), np.zeros(len(x)))
        return Rows(len(x), self.usual_rows(key, x).values | self.rows_at(x).values | offsets)

    def units(self, rows: Rows | None = None) -> Numbers:
        """Return what to divide y by for it to be on the curve's scale: trials, or exposure."""
        values = (rows or self.spec.rows).values
        return values.get("trials", values.get("exposure", 1.0))

    def scalar(self, name: str) -> Floats | None:
        """Return the draws of a scalar, or of a number that a step reported, as a column."""
        if name in self.posterior.posterior:
            return self.posterior.variable(name)[:, None]
        own = (one for one in self.spec.terms() if name.startswith(f"{one.name}_parameter_"))
        found = (one.draws(self.posterior).stat(name.removeprefix(f"{one.name}_")) for one in own)
        return next((values[:, None] for values in found if values is not None), None)

    def numbers_and_offsets(self, rows: Rows) -> list[Numbers]:
        """Return what each predictor holds besides its components."""
        return [
            one.number.evaluate(self.scalar) + one.offset.evaluate(rows.values.__getitem__)
            for one in self.spec.predictors
        ]

    def shares(
        self,
        components: Mapping[Component, tuple[int, ...]],
        rows: Rows,
        rng: np.random.Generator | None,
    ) -> list[Numbers]:
        """Return draws of what some components add to each predictor, given their parameters."""
        eta: list[Numbers] = [0.0] * len(self.spec.predictors)
        for component, parameters in components.items():
            share = component.predict(self.posterior, rows, rng)
            for a, p in enumerate(parameters):
                eta[p] = eta[p] + (share[:, a] if len(parameters) > 1 else share)
        return eta

    def parameters(
        self, rows: Rows, trend_alone: bool = False, rng: np.random.Generator | None = None
    ) -> list[Numbers]:
        """Return draws of the predictors. The first has the shape (draws, rows)."""
        left_out = self.besides_trend if trend_alone else []
        kept = {one: own for one, own in self.spec.components.items() if one not in left_out}
        each = zip(self.numbers_and_offsets(rows), self.shares(kept, rows, rng), strict=True)
        first, *others = (fixed + share for fixed, share in each)
        if np.shape(first) != (shape := (len(self.posterior), rows.size)):
            first = first + np.zeros(shape)
        return [first, *others]

    def natural(self, eta: Linked) -> Linked:
        """Return the parameters on the family's own links, if the fit had another."""
        link, own = self.spec.link, LINKS[self.spec.family.links[0]]
        if link is own:
            return eta
        # With no link a scale is positive at the data, but a draw may dip below zero between them.
        return [own.apply(np.maximum(link.invert(np.asarray(eta[0])), TINY)), *eta[1:]]

    @cached_property
    def _known_of_components(self) -> dict[str, Unchecked]:
        each = (one.known(self.posterior) for one in self.spec.components)
        return {key: value for known in each for key, value in known.items()}

    def known(self, rows: Rows, latent: bool = False) -> dict[str, Array]:
        """Return what the family takes as given; with `latent`, the draws of the outliers too."""
        known, outliers = self.spec.known_at(rows) | self._known_of_components, self.spec.outliers
        return known | (
            {"outliers": self.posterior.variable(outliers)} if latent and outliers else {}
        )

    def law(self, eta: Linked, rows: Rows) -> Law:
        """Return the SciPy distribution of each draw and row."""
        if not self.spec.family.has_law:
            raise ValueError(
                f"family={self.spec.family.name!r} assumes no law for y, and so gives only the "
                "quantile that was fitted. Use `predict_y` with its default kind, or fit again "
                "with another q or another family."
            )
        return self.spec.family.law(self.natural(eta), self.known(rows))

    def working_residuals(self) -> Floats | None:
        """Return y less its mean, on the scale of the predictor, unless y is binary or extreme.

        It is NaN where y is censored.
        """
        spec = self.spec
        is_binary = spec.link is LOGIT and np.isin(self.y, (0, 1)).all()
        if spec.family.curves or is_binary or not spec.family.describes_y:
            return None
        eta = [
            np.mean(one, axis=0) if np.ndim(one) == 2 else one for one in self.parameters(spec.rows)
        ]
        mean = spec.family.mean(self.natural(eta), self.known(spec.rows))
        with np.errstate(invalid="ignore"):  # A row with no exposure or no trials has no residual.
            slope = self.units() * spec.link.slope(mean / self.units())
            return np.where(spec.densities() > 0.0, (self.y - mean) / slope, np.nan)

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
