"""Accuracy, coverage, speed and memory, beside peers. Run `python -m benchmarks`."""
