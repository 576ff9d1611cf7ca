"""What a step reports of the model's shape, so that results can rebuild it from a trace."""

import numpy as np

from pymc_auxspline.likelihoods.table import LIKELIHOODS
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.steps.algebra import bare, is_number
from pymc_auxspline.steps.functions import reads
from pymc_auxspline.steps.reading import Reading

UNKNOWN, PART = 0, -1


def _is_plain(reading: Reading) -> bool:
    """Tell whether the likelihood needs no data but y, and those that it would take by default."""
    form = reading.form
    assert form is not None
    data = [evaluate(graph) for graph in form.data]
    if form.kind is LIKELIHOODS["autoregressive"]:
        x, regular = evaluate(reading.terms[0].frame.training_x), is_number(form.classes)
        same = (
            np.array_equal(data[0], x) if data[0].ndim else np.ptp(np.diff(x)) == 0.0 < x[1] - x[0]
        )
        return bool(regular and same and not data[1])
    return not data or (form.kind is LIKELIHOODS["binomial"] and bool((data[0] == 1).all()))


def roles(reading: Reading) -> list[int]:
    """Return each term's role.

    If every parameter is a sum of whole terms and numbers, that is 1 + 2 * (the likelihood's place
    in `LIKELIHOODS`) + (the term's parameter). Otherwise a term that has other things added to it
    is a PART, and any other is UNKNOWN.
    """
    if reading.form is None:
        return [UNKNOWN]
    blocks = [reading.model.rvs_to_values[block.rv] for block in reading.blocks]
    place, found = list(LIKELIHOODS.values()).index(reading.form.kind), []
    left = [dict(addends) for addends in reading.parameters]
    for term in reading.terms:
        curve, loc = reading.curves[term], term.frame.loc
        which = next(i for i, part in enumerate(left) if any(reads(g, curve) for g in part))
        whole = left[which].get(curve) == 1.0 and term.curves == 1
        if whole:  # A trace adds `loc` to the curve itself.
            del left[which][curve]
            whole = any(bare(graph) is loc and k == 1.0 for graph, k in left[which].items())
        found.append((whole, which))
    plain = all(
        is_number(g) and (g in blocks or not reads(g, *blocks)) for part in left for g in part
    )
    if plain and all(whole for whole, _ in found) and _is_plain(reading):
        return [1 + 2 * place + which for _, which in found]
    others = [
        sum(its == which for _, its in found) > 1 or not all(map(is_number, left[which]))
        for _, which in found
    ]
    return [
        PART if whole and more else UNKNOWN for (whole, _), more in zip(found, others, strict=True)
    ]
