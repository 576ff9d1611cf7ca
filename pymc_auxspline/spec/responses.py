"""The record of a whole model: one or more responses, and any knots that their trends share."""

from dataclasses import dataclass, replace
from typing import Self

from pymc_auxspline.model.shared import SharedKnots, series_names
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces.shared import SEPARATOR


@dataclass(frozen=True)
class Record:
    """Given any shared knots, the responses are independent."""

    responses: dict[str, Spec]  # By what comes before the name of each of their variables.
    knots: SharedKnots | None = None

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """Return the record of one response, whose variables need no prefix."""
        return cls({"": spec})

    @classmethod
    def sharing(cls, knots: SharedKnots, specs: list[Spec]) -> Self:
        """Make the trend of each response share some knots."""
        responses = {}
        for row, (name, spec) in enumerate(zip(series_names(knots.labels), specs, strict=True)):
            trend = spec.terms(0)[0]
            shared = replace(trend, stored=knots.member(trend.stored, row))
            responses[name + SEPARATOR] = spec.replacing({trend: shared})
        return cls(responses, knots)
