"""Checks of a model before it is sampled, which PyMC makes only if NUTS has the whole of it."""

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import SamplingError

from pymc_auxspline.data import inputs
from pymc_auxspline.model.frozen import refuse_changed_data, without_checks
from pymc_auxspline.model.graphs import evaluate, is_constant, is_labelled
from pymc_auxspline.steps.functions import Point, add_up, log_factors
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.terms import ModelTerm, surfaces_of, terms_of


def check_observed(term: ModelTerm) -> None:
    """Refuse infinite data in a term's likelihoods."""
    for factor in term.dependents():
        if factor in term.model.observed_RVs and not is_labelled(factor):
            data = evaluate(term.model.rvs_to_values[factor])
            fault = f"The observed data of {factor.name!r} are infinite or NaN"
            inputs.refuse_rows(~np.isfinite(data), fault, "Drop those rows, or correct them.")


def refuse_new_data(reading: Reading) -> None:
    """Refuse what `pm.set_data` has changed, if a term's prior is tied to its first value."""
    model = reading.model
    graphs = [part for rv in model.basic_RVs for part in rv.owner.inputs] + model.potentials
    found = [
        (term.name, curve, term.frame.training_x)
        for term in reading.terms
        for curve in term.curves_in(graphs, term.beta)
    ]
    for surface in (one for one in surfaces_of(model) if one.knots in reading.others):
        found += [
            (surface.name, one, one.owner.inputs[2])
            for one in surface.sums_in(graphs, surface.knots)
        ]
    for name, value, training in found:
        x = value.owner.inputs[0]
        if not is_constant(x) and not np.array_equal(
            evaluate(without_checks(x)), evaluate(training)
        ):
            raise ValueError(
                f"The x of {name!r} has changed since the term was made, and its domain and "
                "prior belong to the first x. To fit new x, build the model again. To predict "
                "at new x, use pm.sample_posterior_predictive or `predict`, and set the first "
                "x back before pm.sample."
            )
    refuse_changed_data(graphs)


class StartCheck:
    """Refuses a starting point at which a model has no density, as with impossible data."""

    def __init__(self, model: pm.Model) -> None:
        own = [rv for term in terms_of(model) for rv in term.free.values()]  # The step tests those.
        own += [surface.knots for surface in surfaces_of(model)]
        self.model, self.density = model, add_up(log_factors(model, own))

    def _looks_possible(self, point: Point) -> bool:
        try:
            given = {value: point[value.name] for value in self.model.value_vars}
            return bool(np.isfinite(evaluate(self.density, given)))
        except (ValueError, AssertionError, IndexError, NotImplementedError, TypeError):
            return False

    def __call__(self, point: Point) -> None:
        """Check a point.

        The bare graph is quick to run, but may overflow where the sampler's will not. So it can
        only clear a model. The verdict against one comes from the graph with its rewrites.
        """
        if not self._looks_possible(point):
            _refuse_start(self.model, point)


def _refuse_start(model: pm.Model, point: Point) -> None:
    try:
        with np.errstate(all="ignore"):
            mode = pytensor.compile.Mode(linker="py", optimizer="stabilize")
            model.check_start_vals(point, mode=mode)
    except (SamplingError, ValueError, AssertionError, IndexError) as error:
        if isinstance(error, SamplingError):
            detail = str(error).split("Logp initial evaluation results:")[-1]
            detail = detail.split("You can call")[0].strip()
            problem = f"is zero or not finite where sampling starts: {detail}"
            remedy = "Check for impossible data, and that a flat curve at `loc` is possible."
        else:
            problem = f"cannot be evaluated: {str(error).splitlines()[0]}"
            remedy = "Check that x and the observed data have the same length."
        raise ValueError(f"The model's density {problem}. {remedy}") from error
