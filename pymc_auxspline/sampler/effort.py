"""How much work goes into one draw.

A draw is some turns, and in a turn each term makes some moves for each of its knots. Tuning makes
draws of one turn, and sees how many of them it takes to forget the state.
"""

import os

import numpy as np

from pymc_auxspline.numerics.jit import Floats2D
from pymc_auxspline.sampler.engine import Engine
from pymc_auxspline.sampler.term.spline import HISTORY, SplineState

P = dict(
    base=5.0,
    target=2.0,
    rough=1.0,
    split=0.5,
    tune=200,
    most=40.0,
    bal=1.0,
    floor=0.5,
    carried=0.0,
    least=100,
    turns=0,
    mpk=0,
)
P.update(eval(os.environ.get("EFF", "{}")))
OVERRELAXATION = -0.6


def autocorrelation_times(history: Floats2D) -> Floats2D:
    """Return the integrated autocorrelation time of the ranks of each column."""
    ordered, draws = np.sort(history, axis=0), len(history)
    ranks = np.column_stack(
        [
            own.searchsorted(column, "left") + own.searchsorted(column, "right")
            for own, column in zip(ordered.T, history.T, strict=True)
        ]
    )
    power = np.abs(np.fft.rfft(ranks - draws, 2 * draws, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[:draws]
    correlation = covariance[1:] / (covariance[0] + 1e-9)
    return 1.0 + 2.0 * (correlation * np.cumprod(correlation > 0.05, axis=0)).sum(axis=0)


def memory(term: SplineState, tuned: int) -> float:
    """Return the tuning draws that it takes a term to forget its state."""
    kept = np.arange(max(tuned // 5, tuned - HISTORY), tuned) % HISTORY
    return float(autocorrelation_times(term.history[kept]).max())


class Effort:
    def __init__(self, engine: Engine, terms: list[SplineState]) -> None:
        self.engine, self.terms, self.fewest_moves = engine, terms, P["least"]

    def note_pymc(self, values):
        self.fewest_moves = min(
            self.fewest_moves + 40 * len(self.terms) + values // 35, 400 * len(self.terms)
        )

    def overhead(self, term: SplineState) -> float:
        rows = 0 if term.predictor.measured else term.share.size
        return (12.0 + rows / 25.0) * (1 if term.predictor.exact else 3)

    def balance(self) -> None:
        for term in self.terms:
            balanced = P["bal"] * self.overhead(term) / (term.usual_knots + 2.0)
            term.moves_per_knot = float(np.clip(balanced, P["base"], P["most"]))

    def review(self, tuned: int) -> bool:
        if tuned == 100:
            self.balance()
        return tuned >= P["tune"] and tuned >= 25 * max(
            (memory(term, tuned) for term in self.terms), default=0
        )

    def freeze(self, tuned: int) -> None:
        if tuned < 100:
            return
        needs = [memory(term, tuned) / P["target"] for term in self.terms]
        turns = P["turns"] or int(np.clip(round(max(needs) ** P["split"]), 1, 8))
        for term, need in zip(self.terms, needs, strict=True):
            m = term.moves_per_knot
            term.moves_per_knot = min(m * max(need / turns, P["floor"]), P["most"])
            term.moves_per_knot = P["mpk"] or max(
                term.moves_per_knot,
                self.fewest_moves / len(self.terms) / turns / (term.usual_knots + 2),
            )
            if "V" in os.environ:
                print(
                    f"  tuned {tuned} tau {need * P['target']:.1f} k {term.usual_knots:.1f} mpk {m:.1f}->{term.moves_per_knot:.1f} turns {turns} bold {term.boldness:.2f} renew {term.renewal:.2f}"
                )
        self.engine.turns = turns
        predictor = self.engine.predictors[0]
        if turns == 1:
            for term in self.terms:
                if term.predictor is predictor and not term.constrained:
                    if predictor.lone:
                        term.keep = OVERRELAXATION * (term.renewal > 0.8)
                    elif predictor.exact:
                        term.keep = P["carried"]
            if predictor.exact and not predictor.lone:
                predictor.joint.keep = OVERRELAXATION
