"""Finding the splines and the surfaces in a PyMC model, with their variables."""

from dataclasses import dataclass
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from pytensor.tensor.subtensor import Subtensor

from pymc_auxspline.model.frame import Frame
from pymc_auxspline.model.graphs import Tensor, evaluate, evaluate_all
from pymc_auxspline.model.ops import products_in
from pymc_auxspline.model.surface import StoredSurface
from pymc_auxspline.model.surface_knots import SurfaceKnotsRV, SurfaceOp
from pymc_auxspline.model.variables import CoefficientsRV
from pymc_auxspline.numerics.surface import Plane
from pymc_auxspline.traces.names import margin_names


def readers(model: pm.Model, variables: list[Tensor]) -> list[Tensor]:
    """Return the other random variables, and the potentials, that read some variables directly."""

    def reads(graphs: list[Tensor]) -> bool:
        return not set(variables).isdisjoint(ancestors(graphs, blockers=model.basic_RVs))

    found = [rv for rv in model.basic_RVs if rv not in variables and reads(rv.owner.inputs)]
    return found + [potential for potential in model.potentials if reads([potential])]


class SharedRow(NamedTuple):
    """The indicators of several series, and the row that is one term's."""

    z: Tensor
    row: int


@dataclass(frozen=True)
class ModelTerm:
    """One term's variables in one model. Any but beta may have been fixed, or observed."""

    model: pm.Model
    beta: Tensor

    @property
    def name(self) -> str:
        """The name given to `Spline`."""
        return str(self.beta.name).removesuffix("_beta")

    @property
    def parts(self) -> dict[str, Tensor]:
        """z, gamma, beta and c."""
        z, gamma, c = self.beta.owner.inputs[2:5]
        return {"z": z, "gamma": gamma, "beta": self.beta, "c": c}

    @property
    def free(self) -> dict[str, Tensor]:
        """The parts that are sampled, and are its own."""
        own = {part: rv for part, rv in self.parts.items() if rv in self.model.free_RVs}
        shares = isinstance(getattr(self.parts["z"].owner, "op", None), Subtensor)
        return {part: rv for part, rv in own.items() if not (shares and part == "gamma")}

    @property
    def shared(self) -> SharedRow | None:
        """Where its indicators are, if it shares knots that are sampled."""
        node, free = self.parts["z"].owner, self.model.free_RVs
        if node is None or not isinstance(node.op, Subtensor):
            return None
        if node.inputs[0] not in free or self.parts["gamma"] not in free:
            return None
        return SharedRow(node.inputs[0], int(evaluate(node.inputs[1])))

    @property
    def scale(self) -> Tensor:
        """The unit of the prior."""
        return self.beta.owner.inputs[5]

    @property
    def frame(self) -> Frame:
        """What was frozen, as tensors."""
        return Frame(*self.beta.owner.inputs[6:])

    @property
    def resolution(self) -> SharedVariable:
        """The rows that each basis function should rest on, as the model's density reads them."""
        return self.beta.owner.op.resolution

    @property
    def curves(self) -> int:
        """The number of curves."""
        return max(self.frame.read_settings().curves, 1)

    def curves_in(self, graphs: list[Tensor], beta: Tensor) -> list[Tensor]:
        """Return the outermost products X b in some graphs, where b is this term's `beta`."""
        return products_in(graphs, beta, self.model.basic_RVs)

    def reaches(self, graphs: list[Tensor]) -> bool:
        """Tell whether some graphs read the term, other than through other random variables."""
        above = ancestors(graphs, blockers=self.model.basic_RVs)
        return not set(self.free.values()).isdisjoint(above)

    def dependents(self) -> list[Tensor]:
        """Return the factors of the model, other than its own, that read the term."""
        found = readers(self.model, list(self.free.values()))
        return [factor for factor in found if factor not in self.parts.values()]


@dataclass(frozen=True)
class ModelSurface:
    """The knots of one surface in one model. Its two splines are terms of their own."""

    model: pm.Model
    knots: Tensor

    @property
    def name(self) -> str:
        """The name given to `Surface`."""
        return str(self.knots.name).removesuffix("_knots")

    @property
    def sd(self) -> Tensor:
        """The sd of the heights."""
        return self.knots.owner.inputs[2]

    def read(self) -> StoredSurface:
        """Evaluate what is fixed about the knots."""
        x, log_prior, pure = evaluate_all(self.knots.owner.inputs[3:])
        return StoredSurface(Plane(x, bool(pure)), log_prior)

    def margins_among(self, terms: list[ModelTerm]) -> list[ModelTerm]:
        """Return those of some terms that are its splines."""
        return [term for term in terms if term.name in margin_names(self.name)]

    def sums_in(self, graphs: list[Tensor], knots: Tensor) -> list[Tensor]:
        """Return the sums of its knots in some graphs, where the table is `knots`."""
        above = ancestors(graphs, blockers=self.model.basic_RVs)
        sums = (one for one in above if one.owner and isinstance(one.owner.op, SurfaceOp))
        return [one for one in sums if knots in ancestors([one.owner.inputs[1]])]


def surfaces_of(model: pm.Model) -> list[ModelSurface]:
    """Return the surfaces of a model whose knots are sampled."""
    tables = (rv for rv in model.free_RVs if isinstance(rv.owner.op, SurfaceKnotsRV))
    return [ModelSurface(model, rv) for rv in tables]


def find_surface(model: pm.Model, f: Tensor | str) -> ModelSurface | None:
    """Return the surface that a value, or a name, belongs to, if there is one."""
    for surface in surfaces_of(model):
        if isinstance(f, str) and surface.name in (f, model.name_for(f)):
            return surface
        if isinstance(f, pt.TensorVariable) and surface.sums_in([f], surface.knots):
            return surface
    return None


def terms_of(model: pm.Model) -> list[ModelTerm]:
    """Return the terms of a model, in the order in which they were made."""
    return [
        ModelTerm(model, rv) for rv in model.free_RVs if isinstance(rv.owner.op, CoefficientsRV)
    ]


def find_term(model: pm.Model, f: Tensor | str) -> ModelTerm:
    """Return the term that a curve, or a name, belongs to."""
    terms = terms_of(model)
    if isinstance(f, str):
        found = [term for term in terms if term.name in (f, model.name_for(f))]
    else:
        found = [term for term in terms if isinstance(f, pt.TensorVariable) and term.reaches([f])]
    if len(found) != 1:
        names = ", ".join(repr(term.name) for term in terms) or "none"
        raise ValueError(
            f"f={f!r} is not one spline term of this model. Pass what `Spline` returned, or its "
            f"name. Terms whose coefficients are free: {names}."
        )
    return found[0]
