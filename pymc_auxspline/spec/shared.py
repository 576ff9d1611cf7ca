"""The record of several series: one `Spec` for each, and the knots that their trends share."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pymc_auxspline.model.shared import SharedKnots, series_names
from pymc_auxspline.sampler.shared.chain import SharedSampler
from pymc_auxspline.spec.engine import make_sampler
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.shared import SEPARATOR


@dataclass(frozen=True)
class SharedSpec:
    """A whole model. Given the knots, its series are independent."""

    knots: SharedKnots
    series: dict[str, Spec]  # By what comes before the name of each of their variables.
    name = "y"

    @classmethod
    def join(cls, knots: SharedKnots, specs: list[Spec]) -> "SharedSpec":
        """Make the trend of each record share some knots."""
        series = {}
        for row, (name, spec) in enumerate(zip(series_names(knots.labels), specs, strict=True)):
            mean, *others = spec.predictors
            trend = spec.terms(0)[0]
            shared = dataclasses.replace(trend, stored=knots.member(trend.stored, row))
            components = tuple(shared if one is trend else one for one in mean.components)
            predictors = (dataclasses.replace(mean, components=components), *others)
            series[name + SEPARATOR] = dataclasses.replace(spec, predictors=predictors)
        return cls(knots, series)

    def make_sampler(self, rng: np.random.Generator) -> SharedSampler:
        """Return a chain at its default start."""
        samplers = {prefix: make_sampler(spec, rng) for prefix, spec in self.series.items()}
        return SharedSampler(samplers, self.knots.name, self.knots.stored.term)
