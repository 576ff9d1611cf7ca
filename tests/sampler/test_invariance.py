import itertools

import numpy as np
import pytest
from scipy import ndimage

from pymc_auxspline.numerics.autoregression import (
    draw_classes,
    draw_residuals,
    read_clock,
    without_long_runs,
)
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.knots.plan import FREE_MOVES, INDICATOR_MOVES
from pymc_auxspline.sampler.knots.state import Move
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.sampler.scalars import update_scalars
from pymc_auxspline.sampler.term import centring, joint_move, outlier_exchange, rejection
from pymc_auxspline.sampler.term import update as moves
from pymc_auxspline.sampler.term.joint_move import JointMove, JointSettings
from tests.sampler.harness import (
    MIXED,
    RHO,
    THRESHOLD,
    Rig,
    S,
    biased_sweep,
    case,
    drift,
    groups_along_x,
    interpreted,
    largest_drift,
    prior_draws,
)

SWEPT = [move for move in Move if move <= Move.LOCAL_BIRTH_DEATH]
GRID = [
    {"degree": degree, "c": c, "ends": ends, "intervals": MIXED}
    for degree, c, ends in itertools.product(range(4), (20, None), ("natural", "free"))
    if degree >= 2 or ends == "free"  # Below degree 2 the two kinds of ends are one space.
]
OPTIONS = [
    {"degree": 3},  # The default intervals, which have a shortcut of their own.
    {"degree": 1, "period": 1.05},
    {"degree": 3, "period": 1.05, "c": 20, "intervals": MIXED, "min_gap": 0.1},
    {"degree": 1, "jumps": True},
    {"degree": 1, "jumps": True, "period": 1.05, "intervals": MIXED},
    {"degree": 0, "min_gap": 0.12},
    {"degree": 2, "intercept": False, "intervals": MIXED},
    {"degree": 3, "select": True, "intercept": False},
    {"degree": 3, "by": "level"},
    {"degree": 1, "by": "number"},
]
MONOTONE = [
    {"degree": 3, "monotone": "increasing"},
    {"degree": 0, "monotone": "decreasing", "c": 20, "intercept": False},
    {"degree": 1, "monotone": "increasing", "select": True, "by": "level"},
]
# The default prior on a skewed x, and where y has asked for a resolution.
COARSE = [
    {"degree": 3, "skewed": True},
    {"degree": 3, "skewed": True, "resolution": 8, "select": True, "intercept": False},
    {"degree": 2, "resolution": 10},
    {"degree": 1, "resolution": 8},
    {"degree": 3, "period": 1.05, "resolution": 12},
]
TWO_CURVES = [
    {"degree": 1, "curves": 2, "period": 1.05, "c": 20},
    {"degree": 3, "curves": 2, "intervals": MIXED},
    {"degree": 1, "curves": 2, "intercept": False, "c": 20},
]
EQUAL = [case("normal", **options) for options in GRID + OPTIONS[:8] + COARSE]
NORMAL = [
    *EQUAL,
    *(case("weighted", **options) for options in OPTIONS[8:] + MONOTONE),
    *(case("correlated", **OPTIONS[i]) for i in (0, 1, 3, 5, 9)),
    case("correlated", **MONOTONE[0]),
    case("weighted", **MONOTONE[0], skewed=True, resolution=8),
]
FREE = [case("other", **options) for options in GRID + OPTIONS + TWO_CURVES + COARSE[1::2]]
OTHER = [*FREE, *(case("other", **options) for options in MONOTONE)]
REPLICATES = 540


def some_slow(cases):
    """The default cubic runs every time, and the rest with the slow tests."""
    usual = (("degree", 3),)
    return [
        pytest.param(one, id=str(one), marks=[pytest.mark.slow] * (one.options != usual))
        for one in cases
    ]


def working(weights, c, work):
    """Return an update in which a term's turn is `work`, given the module of moves and the term."""

    def update(rig):
        state = rig.state
        state.use_moves(weights, rig.term.settings.learn_c and c)
        state.work = lambda: work(getattr(rig, "moves", moves), state)
        engine.update_predictor(rig.predictor, False)

    return update


def rounds(moves, term):
    for correlation in (1.0, 0.8, 1.0):
        moves.make_round(term, term.predictor, 10, correlation)


def only(move):
    return working({} if move == Move.C else {move: 1.0}, move == Move.C, rounds)


def whole_step(rig):
    rig.state.correlation = 0.0 if rig.state.constrained else -0.6
    for _ in range(1 if rig.kind == "other" else 3):
        working(FREE_MOVES, True, lambda moves, term: moves.advance(term, term.predictor))(rig)
        update_scalars(rig.sampler.scalars, False, False)


def renew(moves, term):
    moves.make_round(term, term.predictor, 0, 0.0)


def noise(rig):
    for _ in range(3):
        working({}, False, renew)(rig)
        update_scalars(rig.sampler.scalars, False, False)


def whole_draws(rig):
    rig.state.use_moves(FREE_MOVES, rig.term.settings.learn_c)
    rig.state.correlation, rig.sampler.engine.turns = -0.6, 2
    engine.run(rig.sampler.engine, 2, False, -1)


def exact_locations(moves, term):
    rejection.draw_locations(term.chain)
    renew(moves, term)


def joint(centre, delayed):
    settings = JointSettings(3, centre, 1.3, 0.3, 2, delayed)
    return working(
        INDICATOR_MOVES, False, lambda _, term: JointMove(term, term.predictor, settings).run()
    )


def rescalings(moves, term):
    for _ in range(12):
        moves.rescale(term, term.predictor)


def prior_births(moves, term):
    curve = term.predictor.likelihood.predictors
    kept, curve[:] = curve.copy(), 0.0  # The openings must not depend on the state.
    share, term.share[:] = term.share.copy(), 0.0
    term.find_openings()
    curve[:], term.share[:] = kept, share
    moves.births_from_prior(term, term.predictor, 200)


def check(case, update, replicates=REPLICATES):
    score, moved = drift(case, update, replicates)
    assert score < THRESHOLD
    assert moved > 0.02  # A move that never happens is invariant too.


@pytest.mark.parametrize("case", some_slow(NORMAL + OTHER))
def test_each_move(case):
    for move in SWEPT:
        if move != Move.C or dict(case.options).get("c") is None:
            print(move.name)
            check(case, only(move))
    check(case, whole_step)


FLAT = {"degree": 1, "jumps": True, "flat": 0.75}


def flat_drift(likelihood, update, prepare=None):
    """The drift in whether the pieces are flat, as well as in the usual statistics."""
    changes = []

    def watched(rig):
        before = rig.state.chain.current.flat
        update(rig)
        changes.append(int(rig.state.chain.current.flat) - before)

    score = drift(case(likelihood, **FLAT), watched, 2 * REPLICATES, prepare)[0]
    assert np.count_nonzero(changes) > 0.02 * len(changes)
    return max(score, abs(sum(changes)) / np.sqrt(np.count_nonzero(changes)))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["normal", "correlated", "other"])
def test_flattening(likelihood):
    assert flat_drift(likelihood, whole_step) < THRESHOLD
    assert flat_drift(likelihood, working({Move.BIRTH_DEATH: 0.01}, False, rounds)) < THRESHOLD


@pytest.mark.slow
def test_a_wrong_prior_on_flat_pieces_fails():
    def plant(rig):
        rig.state.chain.prior.flatness = 1.0

    assert flat_drift("normal", whole_step, plant) > THRESHOLD


@pytest.mark.parametrize("case", some_slow(NORMAL))
def test_noise_and_exact_locations(case):
    check(case, noise)
    if case in EQUAL or case == NORMAL[len(EQUAL) + 1]:  # The second has weights and a multiplier.
        check(case, whole_draws)
    if case in EQUAL and "intervals" in dict(case.options):
        check(case, working({Move.LOCATION: 1.0}, False, exact_locations), 160)


@pytest.mark.parametrize("case", some_slow(FREE))
def test_joint_move(case):
    check(case, joint("mle", False), 190)
    check(case, joint("map", True), 190)


@pytest.mark.parametrize("case", some_slow(FREE))
def test_rescalings(case):
    rigs = []  # The knots stay, so `drift` would not count these as moves.
    assert drift(case, working({}, False, rescalings), REPLICATES, rigs.append)[0] < THRESHOLD
    assert rigs[0].state.chain.tally[Move.RESCALING, 1] > 0.02 * REPLICATES


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"c": 200},
        {"intervals": MIXED},
        {"min_gap": 0.05},
        {"intercept": False},
    ],
    ids=lambda options: "-".join(options),
)
def test_prior_births(options):
    check(
        case("other", degree=0, **options), working(FREE_MOVES, False, prior_births), 4 * REPLICATES
    )


def centre(module):
    def update(rig):
        predictor = rig.predictor
        (move,) = (one for one in predictor.components if isinstance(one, centring.Centring))
        move.step_size = 0.4
        engine.prepare(predictor)
        module._update(move, predictor)

    return update


@pytest.mark.parametrize(
    "case", some_slow([one for one in NORMAL + OTHER if dict(one.options) in OPTIONS + MONOTONE])
)
def test_centring(case):
    score, moved = drift(case, centre(centring), REPLICATES, others=groups_along_x)
    assert score < THRESHOLD and moved > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("place", ["the test", "the groups' prior"])
def test_a_wrong_ratio_in_centring_fails(place):
    def focus(term, predictor, quadratic, reweigh):
        quadratic.weight[:] *= 0.2
        centring.focus(term, predictor, quadratic, reweigh)

    def biased(rng, log_ratio):
        return accept(rng, log_ratio + 5.0)

    wrong = interpreted(centring, **{"accept": biased} if place == "the test" else {"focus": focus})
    found = drift(case("normal", **PAPER), centre(wrong), REPLICATES, others=groups_along_x)
    assert found[0] > THRESHOLD


def exchange_drift(options, plant=None):
    """Outliers come from their prior too. The odd rows are those furthest from their neighbours."""
    term, draws = prior_draws(tuple(options.items()), 4 * REPLICATES, False)
    rng, order, pairs = np.random.default_rng(3), np.argsort(term.x), []
    rig = Rig("correlated", term, None, rng)
    likelihood, move = rig.likelihood, rig.predictor.components[-1]

    def statistics(draw):
        classes, k = likelihood.classes, draw.z.sum()
        outliers = np.count_nonzero(classes)
        return [*rig.statistics(draw), outliers, classes.sum(), outliers - k]

    for draw, value in draws:
        rig.set_noise(value)
        draw, classes = draw._replace(beta=draw.beta * rig.scale), draw_classes(rng, term.x)
        classes = plant(rng, term.x, classes) if plant else classes
        likelihood.set_latent(classes, True)
        y = rig.read(rig.curve(draw))[0]
        y = y + draw_residuals(rng, rig.scale * rig.sds, RHO, read_clock(term.x), classes)
        rig.observe(y)
        off = np.abs(y[order] - ndimage.median_filter(y[order], 5))
        move.odd_rows[:3], move.seen = order[np.argsort(off)[-3:]], 3
        rig.forget_covariance()
        before = statistics(draw)
        if rig.state.take(draw):
            rig.sampler.add_up()
            for _ in range(20):
                engine.prepare(rig.predictor)
                outlier_exchange.exchange(move, rig.predictor)
            draw = rig.draw()
        rig.forget_covariance()
        pairs.append([before, statistics(draw)])
    score, change = largest_drift(pairs)
    assert np.count_nonzero(change[:, 0] * change[:, -3]) > 10  # Both knots and outliers changed.
    return score


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [FLAT, {"degree": 0, "min_gap": 0.05}, {"degree": 1, "c": 20}], ids=str
)
def test_the_exchange_of_outliers_for_knots(options):
    assert exchange_drift(options) < THRESHOLD


@pytest.mark.slow
def test_a_wrong_prior_on_outliers_fails_in_their_exchange():
    def one_more(rng, time, classes):
        classes = classes[np.argsort(time)]
        classes[rng.integers(len(time))] = 1
        return without_long_runs(classes)[np.argsort(np.argsort(time))]

    assert exchange_drift(FLAT, one_more) > THRESHOLD


def in_the_sweep(bias):
    def plant(rig, patch):
        rig.moves = interpreted(moves, sweep=lambda *given: biased_sweep(*given, bias))

    return plant


def in_the_tests(bias):
    def biased(rng, log_ratio):
        return accept(rng, log_ratio + bias)

    def plant(rig, patch):
        rig.moves = interpreted(moves, accept=biased)

    return plant


def in_the_joint_move(rig, patch):
    patch.setattr(joint_move, "_walk", lambda chain, start, *_: start)
    patch.setattr(joint_move, "accept", lambda rng, log_ratio: accept(rng, log_ratio + 2.5))


def in_the_prior_on_the_noise(rig, patch):
    table = rig.sampler.table
    rig.sampler.scalars.other_factors = lambda: 4.0 * table.values[table.places[S]]


def in_the_evidence(rig, patch):
    evidence = rejection._evidence
    patch.setattr(rejection, "_evidence", lambda *given: 0.2 * evidence(*given))


def in_the_prior_on_the_count(rig, patch):
    rig.state.chain.prior.log_prior[:] += np.arange(6.0)


def in_the_resolution(rig, patch):
    rig.state.chain.prior.resolution = 0.0


def in_the_bins(rig, patch):
    bins = rig.state.chain.prior.bins
    rig.state.chain.prior.bins = bins._replace(log_density=0.0 * bins.log_density)


PAPER, WIDE = {"degree": 1, "c": 20}, {"degree": 1, "c": 20, "intervals": MIXED}
PLANTED = {
    **{move.name: ("normal", PAPER, only(move), in_the_sweep(1.5)) for move in SWEPT},
    # A symmetric move's bias only flattens the target, which takes more of it to show.
    "SWAP": ("normal", {**WIDE, "c": 200}, only(Move.SWAP), in_the_sweep(10.0)),
    "C": ("normal", {"degree": 1}, only(Move.C), in_the_sweep(4.0)),
    "resolution": ("normal", COARSE[3], whole_step, in_the_resolution),
    "bins": ("normal", COARSE[0], whole_step, in_the_bins),
    "noise": ("normal", PAPER, noise, in_the_prior_on_the_noise),
    "whole draws": ("normal", PAPER, whole_draws, in_the_prior_on_the_noise),
    "rejection": (
        "normal",
        {**WIDE, "c": None},
        working({Move.LOCATION: 1.0}, False, exact_locations),
        in_the_evidence,
    ),
    "monotone": ("normal", MONOTONE[0], whole_step, in_the_prior_on_the_count),
    "correction": ("other", {**PAPER, "c": 200}, whole_step, in_the_tests(10.0)),
    "rescaling": ("other", PAPER, working({}, False, rescalings), in_the_tests(5.0)),
    "prior births": (
        "other",
        {"degree": 0},
        working(FREE_MOVES, False, prior_births),
        in_the_tests(5.0),
    ),
    "joint": ("other", WIDE, joint("mle", False), in_the_joint_move),
    # Its second test accepts nearly all that the first test passes, so a bias there changes little.
    "delayed": ("other", WIDE, joint("map", True), in_the_prior_on_the_count),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTED)
def test_a_wrong_ratio_fails(name, monkeypatch):
    likelihood, options, update, plant = PLANTED[name]
    replicates = REPLICATES * (4 if name in ("prior births", "bins") else 1)
    found = drift(
        case(likelihood, **options), update, replicates, lambda rig: plant(rig, monkeypatch)
    )
    assert found[0] > THRESHOLD
