"""Default fits to Donoho and Johnstone's signals, drawn into `signals.png` where it is run."""

from matplotlib.figure import Figure

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.signals import DONOHO, simulate


def run() -> None:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for ax, (name, n) in zip(figure.subplots(2, 2).flat, DONOHO, strict=True):
        idata = tools.quick_fit(*simulate(name, n, 1000)[:2], tune=200, draws=200)
        pas.plot_curve(idata, "f", ax=ax).set_title(f"{name.title()} (simulated)", loc="left")
    figure.savefig("signals.png", dpi=90)
