"""Which sampler moves which of a model's terms and variables.

The engine takes a likelihood that it can read, if it can move all that the likelihood depends on.
Otherwise the general sampler takes its terms, with every continuous variable that is left.
"""

import logging
import weakref

import pymc as pm
import pytensor
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors
from pytensor.graph.null_type import NullType

from pymc_auxspline.model.autoregressive import OutliersRV
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.spikes import SpikesRV
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.steps.functions import add_up, log_factors
from pymc_auxspline.steps.reading import Reading, find_likelihood, read_likelihood
from pymc_auxspline.steps.terms import ModelSurface, ModelTerm, readers, surfaces_of, terms_of
from pymc_auxspline.steps.verification import DOUBTS, is_verified

_log = logging.getLogger("pymc.auxspline")
# PyMC asks about a model several times.
_known: weakref.WeakKeyDictionary[pm.Model, dict[tuple[int, ...], dict[str, bool]]] = (
    weakref.WeakKeyDictionary()
)


class _Gradients:
    """Tells in what the model's density has a gradient. Its graph is made when first needed."""

    def __init__(self, model: pm.Model) -> None:
        factors = tuple(map(id, (*model.basic_RVs, *model.potentials)))
        self.model, self.known = model, _known.setdefault(model, {}).setdefault(factors, {})
        self.density: Tensor | None = None

    def _inputs(self, rv: Tensor) -> list[Tensor]:
        value = self.model.rvs_to_values[rv]
        if rv in (one.knots for one in surfaces_of(self.model)):
            return ModelSurface(self.model, rv).sums_in([self.density], value)
        return [value]

    def _exist(self, variables: list[Tensor]) -> bool:
        inputs = [one for rv in variables for one in self._inputs(rv)]
        try:
            found = pytensor.grad(
                self.density, inputs, disconnected_inputs="ignore", null_gradients="return"
            )
        except (NotImplementedError, NullTypeGradError):
            return False
        return not any(isinstance(one.type, NullType) for one in found)

    def among(self, variables: list[Tensor]) -> list[Tensor]:
        """Return those of some variables in which there is a gradient."""
        if new := [rv for rv in variables if rv.name not in self.known]:
            if self.density is None:
                self.density = add_up(log_factors(self.model, []))
            everywhere = self._exist(new)
            self.known |= {rv.name: everywhere or self._exist([rv]) for rv in new}
        return [rv for rv in variables if self.known[rv.name]]


def _continuous(model: pm.Model, allowed: set[Tensor]) -> list[Tensor]:
    """Return the variables that a trajectory might move. None may set a term's knots or its c."""
    parts = [part for term in terms_of(model) for part in term.parts.values()]
    set_parts = set(
        ancestors([part for part in parts if part not in model.free_RVs], model.free_RVs)
    )
    return [
        rv
        for rv in model.free_RVs
        if rv in allowed and rv not in set_parts and not isinstance(rv.owner.op, TermRV)
        if model.rvs_to_values[rv].dtype == "float64"
    ]


def needs_the_engine(reading: Reading) -> bool:
    """Tell whether a reading holds outliers or shared knots, for which only it has good moves."""
    spikes = any(isinstance(block.rv.owner.op, SpikesRV) for block in reading.blocks)
    return spikes or reading.outliers is not None or any(term.shared for term in reading.terms)


def as_general(reading: Reading) -> Reading:
    """Return the general sampler's reading of all that one of the engine's holds."""
    surfaces = [one for one in surfaces_of(reading.model) if one.knots in reading.others]
    variables = [rv for rv in reading.others if not isinstance(rv.owner.op, TermRV)]
    return Reading(
        reading.model,
        reading.terms,
        surfaces=surfaces,
        variables=variables,
        together=reading.together,
    )


class _Planner:
    def __init__(self, model: pm.Model, terms: list[ModelTerm], allowed: set[Tensor]) -> None:
        self.model, self.terms, self.allowed = model, terms, allowed
        self.surfaces = [one for one in surfaces_of(model) if one.knots in allowed]
        self.continuous, self.gradients = _continuous(model, allowed), _Gradients(model)

    def _is_closed(self, reading: Reading) -> bool:
        """Tell whether a reading holds all that its likelihood reads and could move with it."""
        held = {*reading.others, *(term.beta for term in reading.terms)}
        movable = [*self.continuous, *(term.beta for term in self.terms)]
        movable += [one.knots for one in self.surfaces]
        left = [
            rv
            for rv in movable
            if rv not in held
            and not set(reading.factors).isdisjoint([rv, *readers(self.model, [rv])])
        ]
        return not self.gradients.among(left)

    def read_one(
        self, factors: list[Tensor], terms: list[ModelTerm], allowed: set[Tensor]
    ) -> list[Reading]:
        """Return the reading of one likelihood on the first link that suits it, once verified."""
        found = find_likelihood(self.model, factors)
        for link in found[0].links if found else ():
            try:
                reading = read_likelihood(self.model, factors, terms, allowed, link)
                if not (reading.terms if terms else reading.others):
                    continue
                if (needs_the_engine(reading) or self._is_closed(reading)) and is_verified(reading):
                    return [reading]
            except DOUBTS as doubt:
                _log.debug("The likelihood could not be read on the %s link: %r", link, doubt)
        return []

    def for_the_engine(self) -> list[Reading]:
        """Group the terms by their likelihood, and read each of those.

        Outliers, or the knots of a surface with no splines to move, may have their own reading.
        """
        model, by_likelihood = self.model, dict[tuple[Tensor, ...], list[ModelTerm]]()
        for term in self.terms:
            by_likelihood.setdefault(tuple(term.dependents()), []).append(term)
        readings = []
        for factors, own in by_likelihood.items():
            readings += self.read_one(list(factors), own, self.allowed)
        claimed = [one.outliers for one in readings]
        for rv in model.free_RVs:
            if isinstance(rv.owner.op, OutliersRV) and rv in self.allowed and rv not in claimed:
                readings += self.read_one(readers(model, [rv]), [], {rv})
        left = [term for term in self.terms if not any(term in one.terms for one in readings)]
        for surface in self.surfaces:
            free = self.allowed.difference(*(one.others for one in readings))
            if surface.knots in free and not surface.margins_among(left):
                alone = self.read_one(readers(model, [surface.knots]), [], free)
                readings += [one for one in alone if surface.knots in one.others]
        return readings

    def for_the_general_sampler(self, readings: list[Reading]) -> list[Reading]:
        """Return what the engine's readings leave. Whatever has no gradient is kept apart."""
        model = self.model
        taken = {rv for one in readings for rv in (*one.others, *(term.beta for term in one.terms))}
        terms = [term for term in self.terms if term.beta not in taken]
        surfaces = [one for one in self.surfaces if one.knots not in taken]
        if not (terms or surfaces):
            return []
        variables = [rv for rv in self.continuous if rv not in taken]
        own = [*(term.beta for term in terms), *(one.knots for one in surfaces)]
        smooth = self.gradients.among(own + variables)
        found = [
            Reading(model, [term], has_gradient=term.beta in smooth, together=False)
            for term in terms
            if term.shared
        ]
        for has_gradient in (True, False):
            some = [one for one in terms if (one.beta in smooth) == has_gradient and not one.shared]
            planes = [one for one in surfaces if (one.knots in smooth) == has_gradient]
            others = [rv for rv in variables if rv in smooth and has_gradient]
            if some or planes:
                found.append(
                    Reading(
                        model, some, surfaces=planes, variables=others, has_gradient=has_gradient
                    )
                )
        return found


def read(model: pm.Model, terms: list[ModelTerm], allowed: set[Tensor]) -> list[Reading]:
    """Share some terms out between the samplers. Other variables join them only if `allowed`."""
    planner = _Planner(model, terms, allowed)
    readings = planner.for_the_engine()
    return readings + planner.for_the_general_sampler(readings)
