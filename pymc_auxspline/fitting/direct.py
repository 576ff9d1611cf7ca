"""Sampling a record with the engine alone: chains in threads, and inference data from arrays."""

import collections
import datetime
import functools
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple, cast

import numpy as np
import pymc as pm
from rich.progress import MofNCompleteColumn, Progress

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.data import limits
from pymc_auxspline.model.autoregressive import outlier_marker
from pymc_auxspline.sampler.chain import LIKELIHOOD, TABLE, Outputs, Sampler
from pymc_auxspline.sampler.resolution import find_resolutions
from pymc_auxspline.sampler.shared.chain import SharedSampler
from pymc_auxspline.spec.engine import has_one_sd, make_sampler
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.shared import SharedSpec
from pymc_auxspline.traces.draws import SAMPLE
from pymc_auxspline.traces.making import Variables

# Seconds between two looks at the chains, for the progress bar and for Ctrl-C.
POLL = 0.1


class Run(NamedTuple):
    """How long to sample, and with what."""

    draws: int
    tune: int
    generators: Sequence[np.random.Generator]  # One for each chain.
    threads: int
    progressbar: bool


def processors() -> int:
    """Count the processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def new_sampler(spec: Spec | SharedSpec, rng: np.random.Generator) -> Sampler | SharedSampler:
    """Return a chain at its start."""
    return spec.make_sampler(rng) if isinstance(spec, SharedSpec) else make_sampler(spec, rng)


def check_size(sampler: Sampler | SharedSampler, draws: int) -> None:
    """Refuse a run whose draws would not fit in memory, and say what takes most of it."""
    sizes = {
        (name, field): draws * one.nbytes
        for name, fields in sampler.allocate(1).items()
        for field, one in fields.items()
    }
    name, field = max(sizes, key=sizes.__getitem__)
    remedy = "Ask for fewer `draws` or `chains`"
    if field == "share_draws":
        remedy = f"Pass record=False for {name!r}, since `predict` gives its curve anywhere"
    elif field == "draws":
        remedy += f", or give {name!r} fewer levels"
    limits.check_memory(sum(sizes.values()), f"A trace of {draws:,} draws", remedy)


class _Chains:
    """The chains of one run. Each is made by the thread that runs it, and let go when it ends."""

    def __init__(self, spec: Spec | SharedSpec, run: Run) -> None:
        self.spec, self.run, self.stopped = spec, run, False
        self.running: dict[int, Sampler | SharedSampler] = {}
        self.kept = [0] * len(run.generators)  # The draws of each chain that has ended.
        # The first is made here, so that compiling can be interrupted and bad data is refused once.
        self.first = new_sampler(spec, run.generators[0])
        check_size(self.first, len(run.generators) * run.draws)
        self.first.compile()
        if self.first.log_likelihood() == -np.inf:
            raise ValueError(
                f"The density of {spec.name!r} is zero or not finite where sampling starts. Check "
                "for impossible data, and that a flat curve at `loc` is possible."
            )
        self.resolutions = {}
        if isinstance(spec, Spec):  # The pilot has its own seed, so that the prior has none.
            self.resolutions = find_resolutions(make_sampler(spec, np.random.default_rng(0)))
        self.outputs = self.first.allocate(len(run.generators), run.draws)

    def sample(self, chain: int) -> None:
        """Run one chain, unless the run has been stopped."""
        if self.stopped:
            return
        sampler = new_sampler(self.spec, self.run.generators[chain]) if chain else self.first
        if isinstance(sampler, Sampler):
            sampler.set_resolutions(self.resolutions)
        sampler.record_to(self.outputs, lambda draws: draws[chain])
        self.running[chain] = sampler
        sampler.engine.stop |= self.stopped
        sampler.search()
        sampler.tune(self.run.tune)
        sampler.freeze()
        sampler.draw(self.run.draws)
        self.kept[chain] = sampler.engine.kept
        del self.running[chain]

    def stop(self) -> None:
        """Have every chain end after the draw that it is making."""
        self.stopped = True
        for sampler in list(self.running.values()):
            sampler.engine.stop = True

    def progress(self) -> int:
        """Count the draws that have been kept so far."""
        return sum(self.kept) + sum(one.engine.kept for one in list(self.running.values()))


def _run_in_threads(chains: _Chains) -> None:
    """Run the chains. An error in one stops the others, and Ctrl-C stops them all."""
    run, columns = chains.run, (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, disable=not run.progressbar, auto_refresh=False)
    task = bar.add_task(
        f"Sampling {len(run.generators)} chains", total=run.draws * len(run.generators)
    )
    with bar, ThreadPoolExecutor(run.threads) as threads:
        futures = []
        try:
            futures += [
                threads.submit(chains.sample, chain) for chain in range(len(run.generators))
            ]
            while True:
                ended, waiting = wait(futures, POLL, FIRST_EXCEPTION)
                bar.update(task, completed=chains.progress(), refresh=True)
                if not waiting or any(future.exception() for future in ended):
                    break
        except KeyboardInterrupt:
            chains.stop()
            wait(futures)
            if not any(chains.kept):
                raise
        finally:
            chains.stop()
    for future in futures:
        future.result()


def _what_was_made(outputs: Outputs, kept: list[int]) -> Outputs:
    """Cut an interrupted run to the chains and the length that hold the most draws."""
    length = max(kept, key=lambda least: least * sum(count >= least for count in kept))
    chains = [chain for chain, count in enumerate(kept) if count >= length]
    return {
        name: {field: draws[chains, :length] for field, draws in own.items()}
        for name, own in outputs.items()
    }


def _posterior(spec: Spec, sampler: Sampler, outputs: Outputs) -> Variables:
    found = spec.blank()
    for component in spec.components:
        found.update(component.variables(outputs, spec.rows))
    if spec.outliers is not None:
        found.add(spec.outliers, outputs[LIKELIHOOD]["class_draws"], spec.dim)
    for scalar in spec.all_scalars:
        found.add(
            scalar.name,
            outputs[TABLE]["table_draws"][..., sampler.table.place(scalar.value)].copy(),
        )
    return found


def _statistics(spec: Spec, sampler: Sampler, outputs: Outputs) -> Variables:
    found = Variables()
    for name, term in sampler.named_terms.items():
        for key, column in term.statistic_columns().items():
            values = outputs[name]["statistics"][..., column]
            found.add(
                f"{name}_{key}", values.astype(np.int64 if key in ("count", "singular") else float)
            )
        if has_one_sd(spec):
            log_sd = outputs[TABLE]["table_draws"][..., sampler.scalars.number_places[1]]
            found.add(f"{name}_noise_sd", np.exp(log_sd))
    return found


def _data(spec: Spec, sampler: Sampler) -> tuple[Variables, Variables]:
    """Return the observed data and the constant data."""
    observed, constants = spec.blank(), spec.all_constants()
    observed.add(spec.name, np.array(spec.y), spec.dim)
    for place, name in enumerate(sampler.named_terms):
        constants.add(f"{name}_place", place)
    if spec.outliers is not None:
        constants.update(outlier_marker(spec.outliers))
    return observed, constants


def _groups(spec: Spec, sampler: Sampler, outputs: Outputs) -> dict[str, Variables]:
    observed, constants = _data(spec, sampler)
    return {
        "posterior": _posterior(spec, sampler, outputs),
        "sample_stats": _statistics(spec, sampler, outputs),
        "observed_data": observed,
        "constant_data": constants,
    }


def _shared_groups(
    spec: SharedSpec, sampler: SharedSampler, outputs: Outputs
) -> dict[str, Variables]:
    """Return the groups of every series under its prefix, and the knots that they share."""
    found, name = collections.defaultdict[str, Variables](Variables), spec.knots.name
    for prefix, one in spec.series.items():
        own = _groups(one, sampler.samplers[prefix], sampler.outputs_of(prefix, outputs))
        for key, variables in own.items():
            found[key].update(variables.renamed(prefix.__add__))
    posterior, terms = found["posterior"], [prefix + name for prefix in spec.series]
    z = np.stack([posterior.values[f"{term}_z"] for term in terms], axis=2)
    for row, term in enumerate(terms):  # A view, so that the first copy may go.
        posterior.add(f"{term}_z", z[:, :, row])
    posterior.coords[f"{name}_series"] = spec.knots.labels
    posterior.add(f"{name}_z", z, f"{name}_series", f"{name}_slot")
    posterior.add(f"{name}_gamma", posterior.values[f"{terms[0]}_gamma"])
    posterior.add(f"{name}_n_knots", z.any(axis=2).sum(axis=-1))
    found["constant_data"].update(spec.knots.constants())
    return found


def sample(spec: Spec | SharedSpec, run: Run) -> Callable[[], Inference]:
    """Run the chains, to their end or until Ctrl-C. Return the function that makes their trace."""
    chains = _Chains(spec, run)
    began = time.perf_counter()
    _run_in_threads(chains)
    return functools.partial(_trace, chains, time.perf_counter() - began)


def _trace(chains: _Chains, seconds: float) -> Inference:
    """Return what `pm.sample` would for the record's PyMC model."""
    spec, run, outputs, first = chains.spec, chains.run, chains.outputs, chains.first
    if min(chains.kept) < run.draws:
        outputs = _what_was_made(outputs, chains.kept)
    attrs: dict[str, object] = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc",
        "inference_library_version": pm.__version__,
    }
    timing = attrs | {"sampling_time": seconds, "tuning_steps": run.tune}
    timing["sample_dims"] = list(SAMPLE)
    if isinstance(spec, SharedSpec):
        groups = _shared_groups(spec, cast(SharedSampler, first), outputs)
    else:
        groups = _groups(spec, cast(Sampler, first), outputs)
    of_draws = ("posterior", "sample_stats")
    return compat.inference_data({
        key: one.to_dataset(key in of_draws, timing if key in of_draws else attrs)
        for key, one in groups.items()
    })  # fmt: skip
