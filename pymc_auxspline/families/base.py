"""The interface of a family: a distribution for y, its links, and its default priors.

Each family is one case of the likelihood in the paper's equation 9. `docs/contributing.md` shows
how to add one.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Component, Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.data.design import Saved
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.rows import CENSORED, REPEATS, RowFunctions, RowLikelihood, hooks_of
from pymc_auxspline.model.algebra import Addends, NotLinearError, Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.weighted import observe_rows
from pymc_auxspline.numerics.descriptive import without_vast
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, expression, log
from pymc_auxspline.numerics.jit import Array, Floats, Numbers
from pymc_auxspline.numerics.precision import LEAST_PROBABILITY
from pymc_auxspline.sampler.likelihood import Likelihood

Law: TypeAlias = stats.distributions.rv_frozen
# The fixed quantities that a likelihood takes besides y, such as the trials.
Known: TypeAlias = Mapping[str, Array]
# The parameters, each on the scale of its link: a number, or a value for each draw and row.
Linked: TypeAlias = Sequence[Numbers]
Remedies: TypeAlias = Mapping[str, str]
Summed = TypeVar("Summed", bound=RowLikelihood)


class Parameter(NamedTuple):
    """One parameter of a family, under PyMC's name for it."""

    name: str
    link: str  # The scale on which the family's functions take it.
    by_row: bool = True  # It may differ between rows.
    unit: float = 1.0  # A large change in it on that scale, for the priors of its formula.


class Defaults(NamedTuple):
    """The model that `fit`, `detect` and `gam` add their components to."""

    predictors: list[Predictor]
    scalars: tuple[Scalar, ...] = ()
    scales: tuple[Expression, ...] = (ONE,)  # The unit of a term's prior, or of each curve's.
    known: Mapping[str, Expression] = {}
    # What stands for a scalar if components take its place. By default, its starting value.
    typical: Mapping[str, float] = {}

    def _with(self, p: int, predictor: Predictor) -> "Defaults":
        return self._replace(
            predictors=[*self.predictors[:p], predictor, *self.predictors[p + 1 :]]
        )

    def plus(self, p: int, *components: Component, offset: Expression = ZERO) -> "Defaults":
        """Add some components, or an offset, to a parameter."""
        return self._with(p, self.predictors[p].plus(*components, offset=offset))

    def led_by(self, p: int, *components: Component) -> "Defaults":
        """Put some components before a parameter's others, so that they move first."""
        own = self.predictors[p]
        return self._with(p, replace(own, components=(*components, *own.components)))

    def without_scalars(self, p: int) -> tuple["Defaults", float]:
        """Take the scalars out of a parameter that is to have components. Return its level too."""
        names = self.predictors[p].number.names
        typical = {one.name: one.first_value for one in self.scalars} | dict(self.typical)
        return self._with(p, replace(self.predictors[p], number=ZERO))._replace(
            scalars=tuple(one for one in self.scalars if one.name not in names),
            scales=tuple(
                expression(one.evaluate(typical.__getitem__)) if one.names & names else one
                for one in self.scales
            ),
        ), float(self.predictors[p].number.evaluate(typical.__getitem__))


class Sums(NamedTuple):
    """One of PyMC's distributions as a family has it: each linked parameter as a sum."""

    parameters: list[Addends]
    known: Mapping[str, Tensor] = {}


class Family(ABC):
    """A distribution for y, with its default priors."""

    parameters: tuple[Parameter, ...]
    distribution: type[pm.Distribution]  # A model written by hand is known by its op.
    functions: RowFunctions
    other_links: tuple[str, ...] = ()  # for the first parameter
    discrete: bool = False
    # The further arguments that it takes, and the kinds of noise that `detect` gives it. Any family
    # may be asked for "ar". One that lists "weights" has them weigh its precision. In any other
    # they multiply the rows' log-likelihoods.
    extras: tuple[str, ...] = ()
    noises: tuple[str, ...] = ("ar",)
    # The names of the curves, if a term of `fit` has one for each parameter.
    curves: tuple[str, ...] | None = None
    # The checks of its law that apply, by name, and what to do if one fails, as a clause that may
    # be empty. `results.advice` adds a formula for a later parameter, where that could help.
    remedies: ClassVar[Remedies] = {}
    has_zeros: bool = False  # It is continuous, but for a mass at zero.
    heavy_tailed: bool = False
    # If it is another family with some kind of noise: the name that people ask for.
    variant_of: str | None = None
    is_serial: bool = False  # Its rows have an order in time, and may depend on one another.
    is_a_time: bool = False  # y is the time until an event.
    describes_y: bool = True  # Its first parameter is a centre of y, and may be drawn among them.
    has_law: bool = True  # Otherwise its law only serves the fit, and says nothing of new y.
    levels: Sequence[Saved] = ()  # The names of the values of y, if those are few and fixed.

    @property
    def name(self) -> str:
        """The name of its file."""
        return type(self).__module__.rpartition(".")[2]

    def __reduce__(self) -> str | tuple[object, ...]:
        """Travel to another process by name."""
        return "FAMILY"

    @property
    def settings(self) -> dict[str, Saved]:
        """The arguments of its class, which the record saves."""
        return {}

    @property
    def shown(self) -> Sequence[int]:
        """The places of any parameters that `effects` shows, though they are no scalars."""
        return ()

    def for_column(self, column: Unchecked, name: str) -> tuple["Family", Unchecked, list[str]]:
        """Return the family with any settings that y decides, y as it has it, and any notes."""
        return self, column, []

    def in_units(self, y: Array) -> Array:
        """Return values of its law as the caller would have them."""
        return y

    @property
    def links(self) -> tuple[str, ...]:
        """The links that its first parameter may have, with the usual one first."""
        return self.parameters[0].link, *self.other_links

    @abstractmethod
    def level(self, response: Response) -> Numbers:
        """Return about where the first predictor lies, or each of the `curves`."""

    def check(self, response: Response) -> None:  # noqa: B027  (Any y may be possible.)
        """Refuse impossible data. Here alone, some y may be missing."""

    @property
    def has_sd(self) -> bool:
        """Whether y is its mean plus noise with an sd."""
        return "varying" in self.noises

    def spread(self, y: Floats) -> float:
        """Return the sd of y, for the priors. Heavy tails leave any vast values out of it."""
        return float(np.std(without_vast(y) if self.heavy_tailed else y))

    @abstractmethod
    def defaults(self, response: Response) -> Defaults:
        """Return the model without its components, with priors that follow the units of y."""

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return up to two numbers for each row, which its functions find in `Row.given`."""
        return ()

    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""
        return self.sum_of_rows(RowLikelihood, y, known)

    def sum_of_rows(self, kind: type[Summed], y: Floats, known: Known, **fields: object) -> Summed:
        """Return a likelihood from the family's functions, with any other fields or hooks."""
        given = np.zeros((2, len(y)))
        for own, values in zip(given, self.given(y, known), strict=False):
            own[:] = values
        units = np.ones(len(self.parameters))
        units[0] = self.spread(y) or 1.0 if self.links[0] == "identity" else 1.0
        hooks = dict(hooks_of(self.functions, CENSORED in known))
        if not (self.discrete and "outliers" in self.noises):
            del hooks["log_density_of_row"]
        kinds = np.vstack([y, given[0]]) if self.discrete else (y == 0.0)[None]
        kinds = kinds if self.functions.log_constant else np.zeros((1, 1))
        return kind(y, units, known, kinds, given=given, **hooks | fields)

    @abstractmethod
    def law(self, eta: Linked, known: Known) -> Law:
        """Return SciPy's distribution of each row."""

    def keywords(self, values: Sequence[Tensor], known: Known) -> dict[str, Tensor]:
        """Return the arguments of its `distribution`, given the parameters on their own scales."""
        return {one.name: value for one, value in zip(self.parameters, values, strict=True)}

    def log_tensor(self, y: Tensor, values: Sequence[Tensor], known: Known, side: float) -> Tensor:
        """Return the graph of each row's log density, or of the log of its tail on one side."""
        function = pm.logccdf if side > 0.0 else pm.logcdf if side else pm.logp
        # Without a size, PyMC 5 would read a mixture's shape off a random variable.
        return function(self.distribution.dist(**self.keywords(values, known), size=y.shape), y)

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood to the current model. The parameters are on their own scales."""
        if known.keys().isdisjoint({CENSORED, REPEATS}):
            self.distribution(name, **self.keywords(values, known), observed=y)
            return

        def log_likelihood(y: Tensor, values: Sequence[Tensor], side: float) -> Tensor:
            return self.log_tensor(y, values, known, side)

        def draw(*values: Tensor) -> Tensor:
            return self.distribution.dist(**self.keywords(values[:-1], known), size=values[-1])

        observe_rows(name, values, y, *sides_and_repeats(known), log_likelihood, draw)

    def arguments(self, rv: Tensor) -> list[Tensor] | None:
        """Return the arguments of one of PyMC's variables, if its law is of this family."""
        same = type(rv.owner.op) is getattr(self.distribution, "rv_type", None)
        return list(rv.owner.op.dist_params(rv.owner)) if same else None

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Return the parameters, from those arguments.

        The first has this link. By default the op takes just the parameters, in their order.
        """
        later = zip(self.parameters[1:], arguments[1:], strict=True)
        first = self.read_first(split, link, arguments[0])
        return Sums([first, *(split.on(one.link, value) for one, value in later)])

    def read_first(self, split: Splitter, link: str, value: Tensor) -> Addends:
        """Return the first parameter on a link. A log must not rule out values that it may take."""
        if (self.links[0], link) == ("identity", "log") and not split.is_positive(value):
            raise NotLinearError
        return split.on(link, value)

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the mean of y, or its centre if that may not exist."""
        return self.law(eta, known).mean()

    def doubt_of_mean(self, eta: Linked, known: Known) -> str:
        """Return what the caller should know before trusting that mean, if anything."""
        return ""

    def pointwise(self, y: Floats, eta: Linked, known: Known) -> Floats:
        """Return the log-likelihood of each row, for leaving one out."""
        law = self.law(eta, known)
        values = law.logpmf(y) if self.discrete else law.logpdf(y)
        sides, repeats = sides_and_repeats(known)
        for side in np.unique(sides[sides != 0.0]):
            values = np.where(sides == side, law.logsf(y) if side > 0 else law.logcdf(y), values)
        return np.asarray(repeats * values)

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Return the normal quantile of each y, spread at random over any step of the law there."""
        law = self.law(eta, known)
        below = law.cdf(y)
        if self.discrete or self.has_zeros:
            step = np.exp(law.logpmf(y)) if self.discrete else below * (y == 0.0)
            below -= rng.random(below.shape) * step
        return np.asarray(special.ndtri(np.clip(below, LEAST_PROBABILITY, 1.0 - LEAST_PROBABILITY)))


def sides_and_repeats(known: Known) -> tuple[Floats, Floats]:
    """Return how each row is censored, and what its log-likelihood is multiplied by."""
    return known.get(CENSORED, np.zeros(1)), known.get(REPEATS, np.ones(1))


def check_counts(values: Floats, name: str) -> None:
    """Refuse values that are not whole numbers from zero up."""
    remedy = "Give whole numbers from zero up, or choose another `family`."
    inputs.refuse_rows((values < 0) | (values % 1 > 0), f"{name} is not a count", remedy)


def refuse_constant(y: Floats) -> None:
    """Refuse a y that shows no spread."""
    if np.nanmin(y) == np.nanmax(y):
        raise ValueError(
            f"y is constant at {np.nanmin(y):g}, so its noise cannot be estimated. Give a y that "
            "varies."
        )


def log_column(response: Response, key: str) -> Expression:
    """Return the log of a column as an offset, or zero if there is no such column."""
    return log(Expression(key)) if key in response.columns else ZERO


# The shape of a gamma law or of a negative binomial: from very overdispersed to nearly Poisson.
ALPHA = Scalar.named("alpha", "LogNormal", np.log(5.0), 2.0, start=5.0)
