"""A predictor under a likelihood that is normal in it."""

import math
from collections.abc import Callable

import numpy as np

from pymc_auxspline.likelihoods.base import Whitening
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.linear import Block
from pymc_auxspline.sampler.normal import NormalUpdater
from pymc_auxspline.sampler.predictors.base import Parameters, Predictor
from pymc_auxspline.sampler.updater import CARRIED, OVERRELAXATION, Attachment, Updater


class NormalPredictor(Predictor[NormalUpdater]):
    """The mean of a likelihood that is normal in it."""

    def __init__(
        self, parameters: Parameters, blocks: list[Block], rng: np.random.Generator
    ) -> None:
        assert parameters.likelihood is not None
        self.likelihood = parameters.likelihood
        super().__init__(parameters, (0,), blocks, len(self.likelihood.y), rng)
        self.form, self.target, self.precision = (
            Whitening(self.likelihood.y),
            self.likelihood.y,
            1.0,
        )
        self.weighed: object = None  # What the weights, and the target, were last made from.
        self.aimed: object = None
        self.keep = 0.0

    def add(self, term: Term, attachment: Attachment) -> Updater:
        """Add a term. Its weights are equal if the likelihood's are, and can never change."""
        parameters, ones = self.parameters, np.ones(self.shape[1])
        varied = any(1 in predictor.moves for predictor in parameters.predictors)
        form = Whitening(ones, ones, ones if self.likelihood.correlated else None)
        if self.likelihood.plain and not varied and np.ndim(parameters.offsets[1]) == 0:
            form = Whitening(ones)
        self.terms.append(NormalUpdater(term, attachment, form, self.rng))
        return self.terms[-1]

    def _catch_up(self) -> tuple[bool, bool]:
        """Bring the normal form up to date. Tell whether the weights, and anything, changed."""
        parameters, likelihood = self.parameters, self.likelihood
        likelihood.redraw(parameters.values, self.rng)
        levels = list(parameters.levels)
        if likelihood.scale_free:
            self.precision, levels[1] = math.exp(-2.0 * levels[1]), 0.0
        weighed = (levels[1:], likelihood.version, parameters.stamp(self, 1))
        aimed = (weighed, levels[0], parameters.stamp(self))
        reweigh, changed = weighed != self.weighed, aimed != self.aimed
        if reweigh:
            rest = [parameters.rows(which) + levels[which] for which in range(1, len(levels))]
            self.form = likelihood.whitening([None, *rest])
        if changed:
            self.target = self.form.response - (parameters.rows(0, self) + levels[0])
        self.weighed, self.aimed = weighed, aimed
        return reweigh, changed

    def update(self, work: Callable[[NormalUpdater], object], tune: bool) -> None:
        """Do some work on each term, and then move all the coefficients together.

        The move is b' = mean + keep (b - mean) + sqrt(1 - keep**2) deviation. It is reversible for
        their normal conditional, so nothing is rejected.
        """
        reweigh, changed = self._catch_up()

        def visit(term: NormalUpdater, rest: Floats | None) -> None:
            if changed or rest is not None:
                term.focus(
                    self.form, self.target if rest is None else self.target - rest[0], reweigh
                )
            term.chain.given.precision[0] = self.precision
            term.prepare()
            work(term)

        self._in_turn(visit)
        if not self.lone:
            law, held = self._joint_law()
            noise = self.rng.standard_normal((1, law.size))
            found = law.solve(self.form, self.target - held, self.precision, noise)
            if found is not None:
                vector = found[0] + math.sqrt(1.0 - self.keep**2) * found[1]
                law.write(vector := vector + self.keep * (law.read() - found[0]))
                self.touch((law.share(vector) + held)[None])

    def overrelax(self) -> None:
        """Turn the coefficients' noise about, in the last move of an update that touches it."""
        self.keep = OVERRELAXATION
        for term in self.terms:
            if not term.term.settings.monotone:
                term.keep = OVERRELAXATION if self.lone else CARRIED

    def search(self, turn: int) -> None:
        """Make a long update."""

        def stride(term: NormalUpdater) -> None:
            term.search(turn)
            term.searched(turn)

        self.update(stride, True)
