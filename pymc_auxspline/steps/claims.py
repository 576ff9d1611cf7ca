"""What one `SplineStep` moves, given the terms or the variables that it was handed."""

from collections.abc import Callable
from typing import NamedTuple

import pymc as pm

from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.steps.planning import read
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.start import check_observed
from pymc_auxspline.steps.terms import ModelTerm, find_surface, find_term, terms_of


class Claim(NamedTuple):
    """Some readings, and the variables in them that a step moves."""

    readings: list[Reading]
    owned: dict[ModelTerm, set[str]]  # The parts of each term.
    shared: list[Tensor]  # The z of any knots that terms share.
    variables: list[Tensor]


def make_claim(
    model: pm.Model, given: list[Tensor | str], free: set[Tensor], check: Callable[[], object]
) -> Claim:
    """Return the claim. Whole terms bring any `free` variables with them that they can.

    `check` is called once the data are known to be finite, and before anything is compiled.
    """
    left: list[Tensor] = [rv for rv in given if rv in model.free_RVs]
    whole = list[ModelTerm]()
    terms = [one for one in given if one not in model.free_RVs]
    for f in terms:
        surface = find_surface(model, f)
        whole += surface.margins_among(terms_of(model)) if surface else [find_term(model, f)]
        left += [surface.knots] if surface else []
    owned = {
        term: {part for part, rv in term.free.items() if term in whole or rv in left}
        for term in terms_of(model)
    }
    shared: dict[Tensor, Tensor] = {}
    for term, parts in owned.items():
        if term.shared and (term in whole or {term.shared.z, term.parts["gamma"]} <= set(left)):
            shared[term.shared.z] = term.parts["gamma"]
            parts |= {"z", "gamma"}
    # A noise sd or a slope moves with the coefficients, even of terms that other steps have.
    needed = list(owned)
    if not all(owned.values()):
        joined = read(model, list(owned), set(left)) if left and not terms else []
        needed = [term for reading in joined if reading.others for term in reading.terms]
    owned = {term: parts for term, parts in owned.items() if parts or term in needed}
    for term in owned:
        check_observed(term)
    check()
    readings = read(model, list(owned), free.union(left) if terms else set(left))
    variables = [term.free[part] for term in owned for part in term.free if part in owned[term]]
    variables += [*shared, *shared.values()]
    variables += dict.fromkeys(rv for reading in readings for rv in reading.others)
    for name in (one.name for one in left if one not in variables):
        raise ValueError(
            f"SplineStep cannot move {name!r}. Give it spline terms, and if you fix a term with "
            "pm.do or pm.observe, fix its curve, or else z and gamma along with beta."
        )
    return Claim(readings, owned, list(shared), variables)
