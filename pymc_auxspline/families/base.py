"""What a family must provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_auxspline.components.base import Predictor
from pymc_auxspline.data import inputs
from pymc_auxspline.model.algebra import Addends, Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, log
from pymc_auxspline.numerics.jit import Array, Floats, Numbers
from pymc_auxspline.sampler.likelihood import Likelihood

Law: TypeAlias = stats.distributions.rv_frozen
# y, the other columns, and the numbers that the default priors are made from.
Data: TypeAlias = dict[str, inputs.Unchecked]
# The fixed quantities that a likelihood takes besides y, such as the trials.
Known: TypeAlias = Mapping[str, Array]
# The parameters, each on the scale of its link: a number, or a value for each draw and row.
Linked: TypeAlias = Sequence[Numbers]


class Parameter(NamedTuple):
    """One parameter of a family, under PyMC's name for it."""

    name: str
    link: str  # The scale on which the family's functions take it.
    by_row: bool = True  # It may differ between rows.


class Defaults(NamedTuple):
    """The model that `fit`, `detect` and `gam` add their components to."""

    predictors: list[Predictor]
    scalars: tuple[Scalar, ...] = ()
    scales: tuple[Expression, ...] = (ONE,)  # The unit of a term's prior, or of each curve's.
    known: Mapping[str, Expression] = {}


class Sums(NamedTuple):
    """One of PyMC's distributions as a family has it: each linked parameter as a sum."""

    parameters: list[Addends]
    known: Mapping[str, Tensor] = {}


class Family(ABC):
    """A distribution for y, with its default priors."""

    parameters: tuple[Parameter, ...]
    distribution: type[pm.Distribution]  # A model written by hand is known by its op.
    other_links: tuple[str, ...] = ()  # for the first parameter
    discrete: bool = False
    # What `fit` and `gam` take for it: further arguments, and kinds of noise.
    extras: tuple[str, ...] = ()
    noises: tuple[str, ...] = ("ar",)
    # The names of the curves, if a term of `fit` has one for each parameter.
    curves: tuple[str, ...] | None = None
    # If it has no parameter for the spread: what to do about y that vary more than it allows.
    if_overdispersed: str = ""
    heavy_tailed: bool = False
    # If it is another family with some kind of noise: the name that people ask for.
    variant_of: str | None = None

    @property
    def name(self) -> str:
        """The name of its file."""
        return type(self).__module__.rpartition(".")[2]

    def __reduce__(self) -> str:
        """Travel to another process by name."""
        return "FAMILY"

    @property
    def links(self) -> tuple[str, ...]:
        """The links that its first parameter may have, with the usual one first."""
        return self.parameters[0].link, *self.other_links

    @abstractmethod
    def check(self, y: Floats, given: Data, link: str) -> tuple[Data, Numbers]:
        """Refuse impossible data. Return what `defaults` needs, and the level of the predictor.

        Some y may be missing. `given` holds the family's `extras`.
        """

    @abstractmethod
    def defaults(self, data: Data, link: str) -> Defaults:
        """Return the model without its components, with priors that follow the units of y."""

    @abstractmethod
    def likelihood(self, y: Floats, known: Known) -> Likelihood:
        """Return the compiled likelihood."""

    @abstractmethod
    def law(self, eta: Linked, known: Known) -> Law:
        """Return SciPy's distribution of each row."""

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood to the current model. The parameters are on their own scales."""
        keywords = {one.name: value for one, value in zip(self.parameters, values, strict=True)}
        self.distribution(name, **keywords, observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Return the parameters, from the arguments of the distribution's op.

        The first has this link. By default the op takes just the parameters, in their order.
        """
        links = (link, *(one.link for one in self.parameters[1:]))
        return Sums([split.on(*pair) for pair in zip(links, arguments, strict=True)])

    def mean(self, eta: Linked, known: Known) -> Floats:
        """Return the mean of y, or its centre if that may not exist."""
        return self.law(eta, known).mean()

    def pointwise(self, y: Floats, eta: Linked, known: Known) -> Floats:
        """Return the log-likelihood of each row, for leaving one out."""
        law = self.law(eta, known)
        return law.logpmf(y) if self.discrete else law.logpdf(y)

    def normal_scores(
        self, y: Floats, eta: Linked, known: Known, rng: np.random.Generator
    ) -> Floats:
        """Return the normal quantile of each y, spread at random over a count's own step."""
        law = self.law(eta, known)
        below = law.cdf(y)
        if self.discrete:
            below -= rng.random(below.shape) * law.pmf(y)
        return np.asarray(special.ndtri(np.clip(below, 1e-15, 1.0 - 1e-15)))


def check_counts(values: Floats, name: str) -> None:
    """Refuse values that are not whole numbers from zero up."""
    remedy = "Give whole numbers from zero up, or choose another `family`."
    inputs.refuse_rows((values < 0) | (values % 1 > 0), f"{name} is not a count", remedy)


def log_column(data: Data, key: str) -> Expression:
    """Return the log of a column as an offset, or zero if there is no such column."""
    return log(Expression(key)) if key in data else ZERO


# The shape of a gamma law or of a negative binomial: from very overdispersed to nearly Poisson.
ALPHA = Scalar.named("alpha", "LogNormal", np.log(5.0), 2.0, start=5.0)
