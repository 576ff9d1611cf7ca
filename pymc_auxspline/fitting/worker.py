"""Fitting series after series in one process, with one compiled model.

`pm.sample` compiles its functions on every call, which takes longer than a short series does.
This runs the same steps in the same loop, and compiles once for each `Form`.
"""

import threading
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep
from pymc.util import drop_warning_stat

from pymc_auxspline import compat
from pymc_auxspline.fitting import netcdf, single
from pymc_auxspline.fitting.problem import Form, Problem, Template
from pymc_auxspline.results.diagnostics import problems
from pymc_auxspline.results.draws import Inference

# Any other argument of `pm.sample` is honoured by calling it.
_OWN_ARGUMENTS = {"draws", "tune", "chains", "compute_convergence_checks"}
_KEPT_MODELS = 8
_compiled = threading.local()
_building = threading.Lock()  # PyTensor's compiler is not safe to enter from two threads.


class Job(NamedTuple):
    """One series, with all that a worker needs."""

    problem: Problem
    sampling: dict[str, Any]
    seed: tuple[int, ...]
    log_likelihood: bool
    as_bytes: bool


class _Sampler:
    """A template with its steps and compiled functions."""

    def __init__(self, problem: Problem) -> None:
        self.template = Template(problem)
        with self.template.model as model:
            self.start = make_initial_point_fn(
                model=model, jitter_rvs=set(), return_transformed=True
            )
            point = self.start(0)
            assigned = assign_step_methods(model)
            step = instantiate_steppers(model, *assigned, initial_point=point)
            self.step = CompoundStep(step) if isinstance(step, list) else step
            self.untuned = self.step.sampling_state
            first = NDArray(model=model, test_point=point)
            self.record, self.variables = first.fn, first.vars

    def _chain(self, index: int, rng: np.random.Generator, tune: int, draws: int) -> NDArray:
        step, point = self.step, self.start(0)
        trace = NDArray(
            model=self.template.model, vars=self.variables, test_point=point, fn=self.record
        )
        trace.setup(draws, index, step.stats_dtypes)
        step.sampling_state = self.untuned
        compat.set_up_chain(step, rng, tune, draws)
        if hasattr(step, "reset_tuning"):
            step.reset_tuning()
        for _ in range(tune):
            point = step.step(point)[0]
        step.stop_tuning()
        for _ in range(draws):
            point, stats = step.step(point)
            trace.record(point, stats, in_warmup=False)
        return trace

    def run(self, job: Job) -> Inference:
        tune, draws, began = job.sampling["tune"], job.sampling["draws"], time.perf_counter()
        rngs = np.random.default_rng(job.seed).spawn(job.sampling["chains"])
        traces = MultiTrace(
            [self._chain(index, rng, tune, draws) for index, rng in enumerate(rngs)]
        )
        report = traces.report
        report._n_tune, report._n_draws, report._t_sampling = (
            tune,
            draws,
            time.perf_counter() - began,
        )
        return drop_warning_stat(
            pm.to_inference_data(traces, model=self.template.model, save_warmup=False)
        )


def _sampler(job: Job) -> _Sampler:
    samplers: dict[Form, _Sampler] = vars(_compiled).setdefault("samplers", {})
    key = job.problem.form
    if key not in samplers:
        if len(samplers) == _KEPT_MODELS:
            del samplers[next(iter(samplers))]
        with _building:
            samplers[key] = _Sampler(job.problem)
    samplers[key].template.load(job.problem)
    return samplers[key]


def rehearse(job: Job) -> bool:
    """Compile what a job needs, and tell whether that worked. Its worker will report any fault."""
    try:
        _sampler(job)
    except Exception:
        return False
    return True


def run_job(job: Job) -> tuple[Inference, list[str]]:
    """Fit one series. Return its trace, or the bytes of its netCDF file, and any warnings."""
    sampler = _sampler(job)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the most allowed", UserWarning)
        if job.sampling.keys() <= _OWN_ARGUMENTS:
            idata = sampler.run(job)
        else:
            quiet = {
                "cores": 1,
                "progressbar": False,
                "quiet": True,
                "random_seed": np.random.default_rng(job.seed),
            }
            idata = single.sample(sampler.template.model, {**job.sampling, **quiet})
    if job.log_likelihood:
        pm.compute_log_likelihood(idata, model=sampler.template.model, progressbar=False)
    notes = [job.problem.note] if job.problem.note else []
    if job.sampling.get("compute_convergence_checks", True):
        notes += problems(idata)
    if not job.as_bytes:
        return idata, notes
    idata.posterior.attrs["warnings"] = "\n".join(notes)
    return netcdf.to_bytes(idata), notes  # The worker may not see the caller's disk.
