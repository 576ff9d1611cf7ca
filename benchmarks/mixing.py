"""The largest R-hat over all points of the curve, for four default chains."""

from benchmarks import real_data, tools
from benchmarks.signals import DONOHO, PAPER, simulate


def run() -> None:
    problems = {
        f"{name}, n = {n}": (
            *simulate(name, n, 1000)[:2],
            {"family": "poisson" if name == "poisson" else "normal"},
        )
        for name, n in [*PAPER, ("poisson", 500), *DONOHO]
    }
    problems.update({name: found for name in real_data.NAMES if (found := real_data.problem(name))})
    rows = []
    for name, (x, y, options) in problems.items():
        posterior = tools.quick_fit(x, y, chains=4, **options).posterior
        rows.append(
            [
                name,
                f"{tools.worst_r_hat(posterior['f']):.3f}",
                float(posterior["f_n_knots"].mean()),
                posterior.attrs["sampling_time"],
            ]
        )
    tools.table("Mixing", ["", "R-hat", "mean count", "seconds"], rows)
