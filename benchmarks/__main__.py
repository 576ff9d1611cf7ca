"""Run every benchmark, or the ones that are named: `python -m benchmarks [name ...]`."""

import argparse
import importlib
import logging
import warnings

import pymc  # noqa: F401  (It sets its logger's level on import.)

NAMES = [
    "calls",
    "first_fit",
    "speed",
    "growth",
    "waiting",
    "many",
    "accuracy",
    "regressions",
    "tables",
    "engine",
    "own_models",
    "series",
    "correlated",
    "forecasts",
    "long_series",
    "additive",
    "surfaces",
    "survival",
    "ordinal",
    "quantiles",
    "questions",
    "checks",
    "alarms",
    "mixing",
    "paper_tables",
    "no_change",
    "rainfall",
    "calibration",
    "calibration_of_records",
    "picture",
    "manual",
]

logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", category=UserWarning)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"one of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if not set(names) <= set(NAMES):
        parser.error(f"choose from {', '.join(NAMES)}")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").run()
