"""Sampling a record with the engine alone: chains in threads, and inference data from arrays."""

import collections
import datetime
import functools
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np
import pymc as pm
from rich.progress import MofNCompleteColumn, Progress

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.data import limits
from pymc_auxspline.model.autoregressive import outlier_marker
from pymc_auxspline.model.shared import SharedKnots
from pymc_auxspline.sampler.chain import LIKELIHOOD, TABLE, Outputs, Sampler
from pymc_auxspline.sampler.resolution import find_resolutions
from pymc_auxspline.sampler.responses import Run
from pymc_auxspline.spec.engine import has_one_sd, make_run, make_sampler
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.responses import Record
from pymc_auxspline.traces.draws import SAMPLE
from pymc_auxspline.traces.making import Variables

# Seconds between two looks at the chains, for the progress bar and for Ctrl-C.
POLL = 0.1


class Schedule(NamedTuple):
    """How long to sample, and with what."""

    draws: int
    tune: int
    generators: Sequence[np.random.Generator]  # One for each chain.
    threads: int
    progressbar: bool


def processors() -> int:
    """Count the processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_size(run: Run, draws: int) -> None:
    """Refuse a run whose draws would not fit in memory, and say what takes most of it."""
    sizes = {
        (prefix + name, field): draws * one.nbytes
        for prefix, outputs in run.allocate(1).items()
        for name, fields in outputs.items()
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

    def __init__(self, record: Record, schedule: Schedule) -> None:
        self.record, self.schedule, self.stopped = record, schedule, False
        self.running: dict[int, Run] = {}
        self.kept = [0] * len(schedule.generators)  # The draws of each chain that has ended.
        # The first is made here, so that compiling can be interrupted and bad data is refused once.
        self.first = make_run(record, schedule.generators[0])
        check_size(self.first, len(self.kept) * schedule.draws)
        self.first.compile()
        self.resolutions = {}
        for prefix, spec in record.responses.items():
            if self.first.samplers[prefix].log_likelihood() == -np.inf:
                raise ValueError(
                    f"The density of {prefix + spec.name!r} is zero or not finite where sampling "
                    "starts. Check for impossible data, and that a flat curve at `loc` is possible."
                )
            pilot = make_sampler(spec, np.random.default_rng(0))  # So the prior has no seed.
            self.resolutions[prefix] = find_resolutions(pilot)
        self.outputs = self.first.allocate(len(self.kept), schedule.draws)

    def sample(self, chain: int) -> None:
        """Run one chain, unless the run has been stopped."""
        if self.stopped:
            return
        run = make_run(self.record, self.schedule.generators[chain]) if chain else self.first
        for prefix, sampler in run.samplers.items():
            sampler.set_resolutions(self.resolutions[prefix])
        run.record_to(self.outputs, lambda draws: draws[chain])
        self.running[chain] = run
        if self.stopped:
            run.stop()
        run.search()
        run.tune(self.schedule.tune)
        run.draw(self.schedule.draws)
        self.kept[chain] = run.engines.kept
        del self.running[chain]

    def stop(self) -> None:
        """Have every chain end after the draw that it is making."""
        self.stopped = True
        for run in list(self.running.values()):
            run.stop()

    def progress(self) -> int:
        """Count the draws that have been kept so far."""
        return sum(self.kept) + sum(one.engines.kept for one in list(self.running.values()))


def _run_in_threads(chains: _Chains) -> None:
    """Run the chains. An error in one stops the others, and Ctrl-C stops them all."""
    run, columns = chains.schedule, (*Progress.get_default_columns(), MofNCompleteColumn())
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


def _add_shared_knots(knots: SharedKnots, prefixes: list[str], found: dict[str, Variables]) -> None:
    """Add the indicators of all the responses as one variable, with their locations and count."""
    posterior, name = found["posterior"], knots.name
    terms = [prefix + name for prefix in prefixes]
    z = np.stack([posterior.values[f"{term}_z"] for term in terms], axis=2)
    for row, term in enumerate(terms):  # A view, so that the first copy may go.
        posterior.add(f"{term}_z", z[:, :, row])
    posterior.update(knots.variables(z, posterior.values[f"{terms[0]}_gamma"]))
    found["constant_data"].update(knots.constants())


def _all_groups(chains: _Chains) -> dict[str, Variables]:
    """Return the groups of every response, under its prefix."""
    record, found = chains.record, collections.defaultdict[str, Variables](Variables)
    for prefix, spec in record.responses.items():
        outputs = chains.outputs[prefix]
        if min(chains.kept) < chains.schedule.draws:
            outputs = _what_was_made(outputs, chains.kept)
        for key, variables in _groups(spec, chains.first.samplers[prefix], outputs).items():
            found[key].update(variables.renamed(prefix.__add__))
    if record.knots is not None:
        _add_shared_knots(record.knots, list(record.responses), found)
    return found


def sample(record: Record, schedule: Schedule) -> Callable[[], Inference]:
    """Run the chains, to their end or until Ctrl-C. Return the function that makes their trace."""
    chains = _Chains(record, schedule)
    began = time.perf_counter()
    _run_in_threads(chains)
    return functools.partial(_trace, chains, time.perf_counter() - began)


def _trace(chains: _Chains, seconds: float) -> Inference:
    """Return what `pm.sample` would for the record's PyMC model."""
    attrs: dict[str, object] = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc",
        "inference_library_version": pm.__version__,
    }
    timing = attrs | {"sampling_time": seconds, "tuning_steps": chains.schedule.tune}
    timing["sample_dims"] = list(SAMPLE)
    of_draws = ("posterior", "sample_stats")
    return compat.inference_data({
        key: one.to_dataset(key in of_draws, timing if key in of_draws else attrs)
        for key, one in _all_groups(chains).items()
    })  # fmt: skip
