"""Writing the record of a model as an ordinary PyMC model.

`gam_model` returns this. The tests also use it to check the compiled densities against PyMC's.
"""

import functools
import operator

import numpy as np
import pymc as pm

from pymc_auxspline.components.base import Component
from pymc_auxspline.model.autoregressive import Outliers
from pymc_auxspline.model.frame import constant
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.scalars import to_tensor
from pymc_auxspline.model.stored import register
from pymc_auxspline.numerics.expressions import ONE, ZERO, exp
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.responses import Record
from pymc_auxspline.traces.shared import SEPARATOR


def _parameter(
    spec: Spec, p: int, shares: dict[Component, Tensor], scalars: dict[str, Tensor]
) -> Tensor:
    """Return a parameter on its own scale. On a log link, an exposure of zero stays a factor."""
    predictor, link = spec.predictors[p], spec.family.parameters[p].link if p else spec.link.name
    parts = [
        shares[one]
        if len(spec.components[one]) == 1
        else shares[one][spec.components[one].index(p)]
        for one in predictor.components
    ]
    values = scalars | {
        key: constant(spec.rows.values[key].astype(float)) for key in predictor.offset.names
    }
    fixed = [predictor.number, predictor.offset]
    if link == "log":
        factors = [to_tensor(exp(part), values) for part in fixed if part != ZERO]
        factors += [pm.math.exp(sum(parts[1:], parts[0]))] if parts else []
        return functools.reduce(operator.mul, factors or [to_tensor(ONE, {})])
    parts += [to_tensor(part, values) for part in fixed if part != ZERO or not parts]
    total = sum(parts[1:], parts[0])
    return pm.math.sigmoid(total) if link == "logit" else total


def _write(spec: Spec) -> None:
    """Add the variables and the constant data to the current model."""
    scalars: dict[str, Tensor] = {}
    for scalar in spec.scalars:
        scalars[scalar.name] = scalar.to_model(scalars)
    shares = {one: one.to_model(spec.rows, scalars) for one in spec.components}
    values = [_parameter(spec, p, shares, scalars) for p in range(len(spec.predictors))]
    known = spec.known_at(spec.rows)
    if spec.outliers is not None:
        known["outliers"] = Outliers(
            spec.outliers, known["time"], known.get("series"), dims=spec.dim
        )
    spec.family.observe(spec.name, values, known, np.array(spec.y))
    register(spec.constants().renamed(pm.modelcontext(None).name_for))


def to_model(record: Record) -> pm.Model:
    """Return an ordinary PyMC model with the same density, variables and constant data."""
    specs = record.responses.values()
    with pm.Model(model=None, coords={one.dim: one.labels for one in specs if one.dim}) as model:
        if record.knots is not None:
            record.knots.add_to_model([one.terms(0)[0].stored for one in specs])
        for prefix, spec in record.responses.items():
            with pm.Model(prefix.removesuffix(SEPARATOR)) if prefix else model:
                _write(spec)
            if spec.dim is not None:
                model.named_vars_to_dims[spec.name] = (spec.dim,)
    return model
