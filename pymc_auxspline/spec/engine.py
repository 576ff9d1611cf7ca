"""Making the sampler of one chain from the record of a model."""

import numpy as np

from pymc_auxspline.numerics.expressions import ZERO, Expression, Table
from pymc_auxspline.numerics.jit import Floats, Numbers
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.numerics.precision import LARGEST_EXPONENT
from pymc_auxspline.sampler.chain import Sampler
from pymc_auxspline.sampler.likelihood import Relink
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.responses import Run
from pymc_auxspline.sampler.shared.sharing import Sharing
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.responses import Record

# By the family's own link and the one that was asked for.
_RELINKS = {("identity", "log"): Relink.EXP, ("log", "identity"): Relink.LOG}
# On a log link this stands for minus infinity, which is the offset of a row with no exposure.
LEAST_LOG = -LARGEST_EXPONENT


def finite_offset(values: Numbers) -> Floats:
    """Return an offset with a number in place of minus infinity."""
    return np.where(values == -np.inf, LEAST_LOG, values)


def fixed_shares(spec: Spec) -> Floats:
    """Return what the components add to each parameter that their states leave out."""
    shares = np.zeros((len(spec.predictors), len(spec.y)))
    for component, parameters in spec.components.items():
        shares[list(component.parameters or parameters)] += component.offset(spec.rows)
    return shares


def make_sampler(spec: Spec, rng: np.random.Generator, may_be_exact: bool = True) -> Sampler:
    """Return a chain at its default start. It draws from the stream of `rng`."""
    family, rows, scalars = spec.family, spec.rows, spec.all_scalars
    likelihood = family.likelihood(np.asarray(spec.y, float), spec.known_at(rows))
    likelihood.rng = rng
    likelihood.offsets[:] = fixed_shares(spec)
    for p, predictor in enumerate(spec.predictors):
        if predictor.offset != ZERO:
            likelihood.offsets[p] += finite_offset(
                predictor.offset.evaluate(rows.values.__getitem__)
            )
            likelihood.varies[p] = 1
    likelihood.use_link(_RELINKS.get((family.links[0], spec.link.name), Relink.NOTHING))
    if spec.outliers is not None:
        likelihood.set_latent(np.zeros(rows.size, np.int64), True)

    table = Table({scalar.name: scalar.definition for scalar in scalars})
    states: dict[str, ComponentState] = {}
    for component, parameters in spec.components.items():
        states |= component.states(parameters, rows, table)
    for scalar in scalars:
        table.place(scalar.value)
    sampler = Sampler(
        likelihood,
        states,
        table,
        [predictor.number for predictor in spec.predictors],
        [scalar.free_name for scalar in scalars],
        sum((scalar.log_prior for scalar in scalars), ZERO),
        may_be_exact,
    )
    for scalar in scalars:
        sampler.set_input(scalar.free_name, scalar.start)
    sampler.start()
    return sampler


def make_run(record: Record, rng: np.random.Generator) -> Run:
    """Return a chain of all the responses, at its default start."""
    samplers = {prefix: make_sampler(spec, rng) for prefix, spec in record.responses.items()}
    sharings = [
        sharing
        for prefix, spec in record.responses.items()
        for component in spec.components
        for sharing in component.sharings(samplers[prefix].named_terms)
    ]
    if (knots := record.knots) is not None:
        trends = [sampler.named_terms[knots.name] for sampler in samplers.values()]
        sharings.append(Sharing(trends, knots.stored.term, knots.of_levels))
    return Run(samplers, sharings)


def has_one_sd(spec: Spec) -> bool:
    """Tell whether y is normal about one term and its `loc`, with one sd."""
    if spec.family.name != "normal" or spec.link is not IDENTITY or len(spec.components) != 1:
        return False
    (mean, log_sd), terms = spec.predictors, spec.terms(0)
    plain = mean.number == mean.offset == log_sd.offset == Expression(0.0)
    return plain and bool(terms) and terms[0].is_plain
