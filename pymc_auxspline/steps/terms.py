"""Finding the terms of a model, and recognising a normal likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_auxspline import compat
from pymc_auxspline.model.ops import DesignOp
from pymc_auxspline.model.options import Frame
from pymc_auxspline.model.variables import CoefficientsRV, TermRV, settings_of
from pymc_auxspline.numerics.term import Term


class PlainNormal(NamedTuple):
    """A term whose only likelihood is y ~ Normal(curve + anything else, one sigma)."""

    observed: Any
    mu: Any
    sigma: Any
    alone: bool  # mu is the term itself.
    noise: Any  # The one scalar variable that sigma is a function of, or None.


@dataclass(frozen=True)
class ModelTerm:
    """One term's variables in one model. Any but beta may have been fixed by `pm.do`."""

    model: pm.Model
    beta: Any

    @property
    def name(self) -> str:
        """The name given to `Spline`."""
        return str(self.beta.name).removesuffix("_beta")

    @property
    def parts(self) -> dict[str, Any]:
        """z, gamma, beta and c."""
        z, gamma, c = self.beta.owner.inputs[2:5]
        return {"z": z, "gamma": gamma, "beta": self.beta, "c": c}

    @property
    def free(self) -> dict[str, Any]:
        """The parts that are sampled."""
        return {part: rv for part, rv in self.parts.items() if rv in self.model.free_RVs}

    @property
    def scale(self) -> Any:
        """The unit of the prior."""
        return self.beta.owner.inputs[5]

    @property
    def frame(self) -> Frame:
        """What was frozen, as tensors."""
        return Frame(*self.beta.owner.inputs[6:])

    def arrays(self) -> Term:
        """Evaluate the frame."""
        frame, settings = Frame(*map(compat.evaluate_once, self.frame)), settings_of(self.frame)
        return Term(
            space=settings.space(frame.domain),
            x=frame.training_x,
            sites=frame.sites,
            counts=frame.counts,
            intervals=frame.intervals,
            log_prior=frame.log_prior,
            limits=settings.limits(),
            curves=max(settings.curves, 1),
            intercept=settings.intercept,
            learn_c=settings.learn_c,
            start_z=frame.start_z,
            start_gamma=frame.start_gamma,
        )

    def curves_in(self, graphs: list[Any], beta: Any) -> list[Any]:
        """Return the outermost products X b in some graphs, where b is this term's `beta`."""
        found, seen, pending = [], set(), list(graphs)
        random = set(self.model.basic_RVs)
        while pending:
            value = pending.pop()
            if value in seen or value.owner is None or value in random:
                continue
            seen.add(value)
            op = value.owner.op
            applies = isinstance(op, DesignOp) and op.action == "apply"
            if applies and beta in ancestors([value.owner.inputs[4]], blockers=random):
                found.append(value)
            else:
                pending.extend(value.owner.inputs)
        return found

    def reaches(self, graphs: list[Any]) -> bool:
        """Tell whether some graphs read the term, other than through other random variables."""
        above = ancestors(graphs, blockers=self.model.basic_RVs)
        return not set(self.free.values()).isdisjoint(above)

    def dependents(self) -> Iterator[Any]:
        """Yield the other random variables, and the potentials, that read the term."""
        for rv in self.model.basic_RVs:
            if rv not in self.free.values() and self.reaches(rv.owner.inputs):
                yield rv
        yield from (potential for potential in self.model.potentials if self.reaches([potential]))

    def plain_normal(self) -> PlainNormal | None:
        """Recognise the case that has a fast path. Anything in doubt is not it."""
        factors = list(self.dependents())
        if len(factors) != 1 or self.beta.ndim != 1 or factors[0] not in self.model.observed_RVs:
            return None
        observed = factors[0]
        if type(observed.owner.op) is not NormalRV or observed.ndim != 1:
            return None
        mu, sigma = observed.owner.inputs[2:]
        curves = self.curves_in([mu], self.beta)
        if len(curves) != 1 or self.reaches([sigma]) or not all(sigma.type.broadcastable):
            return None
        sums, others, value = 0, [], mu
        while value is not curves[0]:
            node = value.owner
            inside = [part for part in node.inputs if self.reaches([part])]
            if (
                _is(node, ps.Add, ps.Sub)
                and len(inside) == 1
                and (_is(node, ps.Add) or inside[0] is node.inputs[0])
            ):
                sums, value = sums + 1, inside[0]
                others += [part for part in node.inputs if part is not value]
            elif isinstance(node.op, ViewOp | SpecifyShape) or _is(node, ps.Identity):
                value = node.inputs[0]
            else:
                return None
        return PlainNormal(observed, mu, sigma, sums == 1, self._noise_variable(sigma, others))

    def _noise_variable(self, sigma: Any, offsets: list[Any]) -> Any:
        random = self.model.basic_RVs
        parents = [value for value in ancestors([sigma], blockers=random) if value in random]
        if len(parents) != 1 or parents[0] not in self.model.free_RVs:
            return None
        noise, value = parents[0], self.model.rvs_to_values[parents[0]]
        if value.ndim != 0 or value.dtype != "float64" or isinstance(noise.owner.op, TermRV):
            return None
        return None if noise in ancestors(offsets) else noise

    def is_normal(self) -> bool:
        """Tell whether every likelihood is normal, with a mean that is linear in the curve."""
        return all(
            type(factor.owner.op) is NormalRV
            and not self.reaches([factor.owner.inputs[3]])
            and self._is_linear(factor.owner.inputs[2])
            for factor in self.dependents()
        )

    def _is_linear(self, value: Any) -> bool:
        if not self.reaches([value]) or self.curves_in([value], self.beta) == [value]:
            return True
        node = value.owner
        if node is None or value in self.model.basic_RVs:
            return False
        inside = [part for part in node.inputs if self.reaches([part])]
        first_only = len(inside) == 1 and inside[0] is node.inputs[0]
        rearranges = isinstance(
            node.op, ViewOp | SpecifyShape | DimShuffle | Subtensor | AdvancedSubtensor
        )
        linear = (
            _is(node, ps.Add, ps.Sub, ps.Neg, ps.Identity)
            or (_is(node, ps.Mul) and len(inside) == 1)
            or (
                first_only
                and (
                    rearranges
                    or _is(node, ps.TrueDiv)
                    or type(node.op).__name__ == "AdvancedSubtensor1"
                )
            )
        )
        return linear and all(map(self._is_linear, inside))


def _is(node: Any, *kinds: type) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, kinds)


def terms_of(model: pm.Model) -> list[ModelTerm]:
    """Return the terms of a model, in the order in which they were made."""
    return [
        ModelTerm(model, rv) for rv in model.free_RVs if isinstance(rv.owner.op, CoefficientsRV)
    ]


def find_term(model: pm.Model, f: Any) -> ModelTerm:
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
