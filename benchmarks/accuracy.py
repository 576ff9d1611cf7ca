"""Mean squared error of the posterior mean, and coverage of the 95% band, with the defaults."""

import numpy as np

from benchmarks import peers, tools
from benchmarks.signals import DONOHO, OTHER, PAPER, simulate

# The best of BARS and mgcv in each cell, from separate runs on other simulated data sets.
BEST_PEER = dict(
    zip(
        PAPER + DONOHO,
        [0.0349, 0.0059, 0.0570, 0.0054, 0.0886, 0.0101, 0.082, 0.025, 0.226, 0.752],
        strict=True,
    )
)
FIRST_SEED = 1000  # Lower seeds were used while the sampler was tuned.


def _cell(name: str, n: int, count: int) -> list:
    sets, errors, covered = [simulate(name, n, FIRST_SEED + seed) for seed in range(count)], [], []
    for seed, data in enumerate(sets):
        draws = (
            tools.quick_fit(data.x, data.y, "poisson" if name == "poisson" else "normal", seed)
            .posterior["f"]
            .values[0]
        )
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        errors.append(np.mean((draws.mean(axis=0) - data.truth) ** 2))
        covered.append(np.mean((lower <= data.truth) & (data.truth <= upper)))
    fitted = peers.mgcv(sets) if n <= 1000 and name != "poisson" else None
    peer = (
        "not run"
        if fitted is None
        else tools.with_error(((fitted - [one.truth for one in sets]) ** 2).mean(axis=1))
    )
    best = BEST_PEER.get((name, n))
    return [
        f"{name}, n = {n}",
        tools.with_error(errors),
        peer,
        best or "",
        np.mean(errors) / best if best else "",
        f"{np.mean(covered):.1%}",
    ]


def run() -> None:
    header = ["", "ours", "mgcv, same data", "best peer", "ours / best peer", "coverage"]
    for title, cells, count in (
        ("The paper's examples", PAPER, 100),
        ("Donoho and Johnstone's signals", DONOHO, 2),
        ("Other shapes", [("poisson", 500), *OTHER], 10),
    ):
        rows = [_cell(name, n, count) for name, n in cells]
        if rows[0][3]:
            rows.append(
                ["geometric mean", "", "", "", np.exp(np.log([row[4] for row in rows]).mean()), ""]
            )
        tools.table(f"{title}, {count} data sets each", header, rows)
