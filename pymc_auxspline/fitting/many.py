"""Fitting many series."""

import hashlib
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rich.progress import MofNCompleteColumn, Progress

from pymc_auxspline import inputs
from pymc_auxspline.fitting import pool, single, store
from pymc_auxspline.fitting.families import FAMILIES
from pymc_auxspline.fitting.store import Fits
from pymc_auxspline.fitting.worker import Job, run_job
from pymc_auxspline.moves.warm_up import warm_up

# Series to name in a warning. The result holds them all.
NAMED = 10


class _LongTable(Mapping[Hashable, Any]):
    """A pandas or Polars table, seen as the columns of each series."""

    def __init__(self, table: Any, by: Any, columns: dict[str, Any]) -> None:
        if not hasattr(table, "columns"):
            raise ValueError(
                f"series is a {type(table).__name__}. Give a mapping of (x, y) pairs, or a "
                "DataFrame."
            )
        keys = by if isinstance(by, list) else [by]
        for argument, column in [*(("by", key) for key in keys), *columns.items()]:
            if not isinstance(column, Hashable) or column not in list(table.columns):
                raise ValueError(
                    f"{argument}={column!r} is not a column. Give one of {list(table.columns)}."
                )
        names = pd.DataFrame({i: np.asarray(table[key]) for i, key in enumerate(keys)})
        inputs.refuse_rows(
            names.isna().any(axis=1), f"The column by={by!r} is missing", "Name every row's series."
        )
        self.rows = names.groupby(list(names) if len(keys) > 1 else 0, sort=False).indices
        self.columns = [table[column] for column in columns.values()]

    def __getitem__(self, name: Hashable) -> Any:
        return tuple(getattr(column, "iloc", column)[self.rows[name]] for column in self.columns)

    def __iter__(self) -> Iterator[Hashable]:
        return (name.item() if isinstance(name, np.number) else name for name in self.rows)

    def __len__(self) -> int:
        return len(self.rows)


def _unpack(columns: Any, model: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    if not isinstance(columns, tuple | list) or len(columns) not in (2, 3):
        raise ValueError(
            f"The series is a {type(columns).__name__}. Give (x, y), or (x, y, trials)."
        )
    return columns[0], columns[1], {**model, "trials": columns[2]} if len(columns) == 3 else model


def _report(what: str, found: Mapping[Hashable, Any], attribute: str) -> None:
    if found:
        lines = [
            f"  {name!r}: {' '.join(text) if isinstance(text, list) else text}"
            for name, text in found.items()
        ]
        head = f"{len(found)} series {what}. They are all in the result's `{attribute}`."
        warnings.warn("\n".join([head, *lines[:NAMED]]), UserWarning, stacklevel=3)


def fit_many(
    series: Any,
    family: str = "normal",
    *,
    x: Any = None,
    y: Any = None,
    by: Any = None,
    executor: Executor | None = None,
    cores: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    log_likelihood: bool = False,
    **arguments: Any,
) -> Fits:
    """Fit many series, each as `fit` would, and return a mapping from name to inference data.

    A series that fails is named in a warning and in the result's `errors`, and costs no other.

    Parameters
    ----------
    series : mapping of (x, y) pairs, or a long pandas or Polars DataFrame
        For the binomial family a pair may be (x, y, trials), and `trials` may name a column.
    x, y, by : column names
        For a DataFrame: its x, its y, and the column or columns that name the series.
    executor : concurrent.futures.Executor, optional
        Where to run. By default, local processes; for Dask, `client.get_executor()`.
    cores : int, optional
        The number of local processes. By default, one for each processor.
    folder : path, optional
        Write each trace there as it finishes, and keep none in memory. A series that the folder
        already holds, with the same data and settings, is not fitted again.
    random_seed : int, optional
        A series' draws depend on this and on its name, not on the order or the workers.
    family, log_likelihood, **arguments
        As for `fit`.
    """
    inputs.one_of(family, "family", FAMILIES)
    model, sampling = single.split_arguments(arguments)
    for unused in ("quiet", "target_accept"):
        sampling.pop(unused, None)
    processors = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    workers = processors if cores is None else inputs.whole_number(cores, "cores", 1)
    entropy = np.random.SeedSequence(
        None if random_seed is None else inputs.whole_number(random_seed, "random_seed")
    ).entropy
    if not isinstance(series, Mapping):
        trials = {"trials": model.pop("trials")} if isinstance(model.get("trials"), str) else {}
        series = _LongTable(series, by, {"x": x, "y": y, **trials})
    if folder is not None:
        folder = Path(folder).absolute()
        folder.mkdir(parents=True, exist_ok=True)
    fits = Fits()
    paths: dict[Hashable, Path] = {}
    progress = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        disable=not progressbar,
        auto_refresh=False,
    )
    task = progress.add_task("Fitting", total=len(series))

    def settle(name: Hashable, outcome: Any) -> None:
        if isinstance(outcome, BaseException):
            fits.errors[name] = outcome
        else:
            result, notes = outcome
            if isinstance(result, bytes):
                store.write_whole(paths[name], result)
            fits._results[name] = paths.get(name, result)
            fits.warnings.update({name: notes} if notes else {})
        progress.update(task, advance=1, refresh=True)

    def jobs() -> Iterator[tuple[Hashable, Job]]:
        for name in series:
            try:
                x_values, y_values, options = _unpack(series[name], model)
                problem = single.prepare(x_values, y_values, family, options, sampling)
            except Exception as error:
                settle(name, error)
                continue
            if folder is not None:
                paths[name] = store.path_for(
                    folder, name, problem, (sampling, random_seed, log_likelihood)
                )
                if (notes := store.saved_warnings(paths[name])) is not None:
                    settle(name, (None, notes))
                    continue
            key = int.from_bytes(hashlib.sha256(store.name_text(name).encode()).digest()[:16])
            yield name, Job(problem, sampling, (entropy, key), log_likelihood, folder is not None)  # type: ignore[arg-type]

    warm_up(family != "normal")  # Here, so that the workers do not each compile.
    with progress:
        for name, outcome in pool.run_all(
            run_job, jobs(), executor, max(min(workers, len(series)), 1)
        ):
            settle(name, outcome)
    fits._results = {name: fits._results[name] for name in series if name in fits._results}
    _report("could not be fitted", fits.errors, "errors")
    _report("had warnings", fits.warnings, "warnings")
    return fits
