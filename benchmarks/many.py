"""`fit_many` on series of 200 points, with two chains each and a folder."""

import resource
import tempfile
import time

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.signals import simulate


def measure(count: int, cores: int) -> list[float]:
    series = {seed: simulate("2", 200, seed)[:2] for seed in range(count)}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        fits = pas.fit_many(
            series, cores=cores, chains=2, folder=folder, random_seed=1, progressbar=False
        )
        each = (time.perf_counter() - began) / count
        memory = (
            tools.peak_megabytes(),
            resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024,
        )
        sampling = sum(idata.posterior.attrs["sampling_time"] for idata in fits.values()) / count
    return [each, sampling, each / sampling, *memory]


def run() -> None:
    rows = [
        [count, cores, *tools.in_new_process(measure, count, cores)]
        for count, cores in ((20, 1), (200, 1), (200, 2))
    ]
    header = [
        "series",
        "workers",
        "seconds each",
        "of pure sampling",
        "ratio",
        "caller's MB",
        "worker's MB",
    ]
    tools.table("Many series", header, rows)
    print(f"\nTwo workers are {rows[1][2] / rows[2][2]:.2f} times as fast as one.")
