import itertools

import numpy as np
import pytest

from pymc_auxspline.sampler import bursts
from pymc_auxspline.sampler import updater as updater_module
from pymc_auxspline.sampler.moves import rejection
from pymc_auxspline.sampler.moves.carving import find_openings
from pymc_auxspline.sampler.moves.joint import JointMove, JointSettings
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.sampler.tuning.plan import FREE_MOVES, INDICATOR_MOVES, make_plan
from tests.sampler.harness import MIXED, THRESHOLD, biased_sweep, case, drift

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
TWO_CURVES = [
    {"degree": 1, "curves": 2, "period": 1.05, "c": 20},
    {"degree": 3, "curves": 2, "intervals": MIXED},
    {"degree": 1, "curves": 2, "intercept": False, "c": 20},
]
EQUAL = [case("normal", **options) for options in GRID + OPTIONS[:8]]
NORMAL = [
    *EQUAL,
    *(case("weighted", **options) for options in OPTIONS[8:] + MONOTONE),
    *(case("correlated", **OPTIONS[i]) for i in (0, 1, 3, 5, 9)),
    case("correlated", **MONOTONE[0]),
]
FREE = [case("other", **options) for options in GRID + OPTIONS + TWO_CURVES]
OTHER = [*FREE, *(case("other", **options) for options in MONOTONE)]
REPLICATES = 540


def some_slow(cases):
    """The default cubic runs every time, and the rest with the slow tests."""
    usual = (("degree", 3),)
    return [
        pytest.param(one, id=str(one), marks=[pytest.mark.slow] * (one.options != usual))
        for one in cases
    ]


def working(moves, c, work):
    def update(rig):
        rig.updater.plan = make_plan(rig.term, moves, rig.term.settings.learn_c and c)
        rig.predictor.update(work, False)

    return update


def rounds(updater):
    for renew in (0.0, 0.3, 0.0):
        updater.round(10, renew)


def only(move):
    return working({} if move == Move.C else {move: 1.0}, move == Move.C, rounds)


def whole_step(rig):
    rig.updater.keep, rig.updater.effort.per_knot = -0.6, 10.0
    for _ in range(1 if rig.kind == "other" else 3):
        working(FREE_MOVES, True, lambda updater: updater.advance(False, 1.0))(rig)
        rig.scalars.update(False)


def noise(guess):
    def update(rig):
        rig.scalars.guesses = [guess]
        for _ in range(3):
            working({}, False, lambda updater: updater.round(0, 1.0))(rig)
            rig.scalars.update(False)

    return update


def burst(rig):
    rig.scalars.guesses, rig.updater.keep, rig.updater.effort.per_knot = [(0.2, 0.3)], -0.6, 10.0
    working(FREE_MOVES, True, lambda updater: None)(rig)
    bursts.burst(rig.updater, rig.scalars, 2, 2)


def exact_locations(updater):
    rejection.draw_locations(updater.chain)
    updater.round(0, 1.0)


def joint(centre, delayed):
    settings = JointSettings(3, centre, 1.3, 0.3, 2, delayed)
    return working(INDICATOR_MOVES, False, lambda updater: JointMove(updater, settings).run())


def excursions(updater):
    for _ in range(12):
        updater.rein_in()


def carving(updater):
    updater.openings = find_openings(updater.chain, updater.view, 0.0 * updater.curve)
    updater.carve_steps(200)


def check(case, update, replicates=REPLICATES):
    score, moved = drift(case, update, replicates)
    assert score < THRESHOLD
    assert moved > 0.02  # A move that never happens is invariant too.


@pytest.mark.parametrize("case", some_slow(NORMAL + OTHER))
def test_each_move(case):
    for move in Move:
        if move != Move.C or dict(case.options).get("c") is None:
            print(move.name)
            check(case, only(move))
    check(case, whole_step)


@pytest.mark.parametrize("case", some_slow(NORMAL))
def test_noise_and_exact_locations(case):
    check(case, noise(None))
    check(case, noise((0.2, 0.3)))
    if case in EQUAL or case == NORMAL[len(EQUAL) + 1]:  # The second has weights and a multiplier.
        check(case, burst)
    if case in EQUAL and "intervals" in dict(case.options):
        check(case, working({Move.LOCATION: 1.0}, False, exact_locations), 160)


@pytest.mark.parametrize("case", some_slow(FREE))
def test_joint_move(case):
    check(case, joint("mle", False), 190)
    check(case, joint("map", True), 190)


@pytest.mark.parametrize("case", some_slow(FREE))
def test_excursions(case):
    rigs = []  # The knots stay, so `drift` would not count these as moves.
    assert drift(case, working({}, False, excursions), REPLICATES, rigs.append)[0] < THRESHOLD
    assert rigs[0].updater.tallies["excursion"][1] > 0.02 * REPLICATES


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"c": 200}, {"intervals": MIXED}, {"min_gap": 0.05}, {"intercept": False}],
    ids=lambda options: "-".join(options),
)
def test_carving(options):
    check(case("other", degree=0, **options), working(FREE_MOVES, False, carving), 4 * REPLICATES)


def in_the_sweep(bias):
    def plant(rig, patch):
        patch.setattr(updater_module, "wander", updater_module.wander.func.py_func)
        patch.setattr(updater_module, "sweep", lambda *given: biased_sweep(*given, bias))

    return plant


def in_the_tests(bias):
    def plant(rig, patch):
        accept = rig.updater.accept
        rig.updater.accept = lambda log_ratio, name: accept(log_ratio + bias, name)

    return plant


def in_the_prior_on_the_noise(rig, patch):
    knobs = rig.scalars.knobs
    rig.scalars.knobs = lambda values: [knobs(values)[0] + 4.0 * values[0], *knobs(values)[1:]]


def in_the_evidence(rig, patch):
    evidence = rejection._evidence
    patch.setattr(rejection, "_evidence", lambda *given: 0.2 * evidence(*given))


def in_the_prior_on_the_count(rig, patch):
    rig.updater.chain.prior.log_prior[:] += np.arange(6.0)


PAPER, WIDE = {"degree": 1, "c": 20}, {"degree": 1, "c": 20, "intervals": MIXED}
PLANTED = {
    **{move.name: ("normal", PAPER, only(move), in_the_sweep(1.5)) for move in Move},
    # A symmetric move's bias only flattens the target, which takes more of it to show.
    "SWAP": ("normal", {**WIDE, "c": 200}, only(Move.SWAP), in_the_sweep(10.0)),
    "C": ("normal", {"degree": 1}, only(Move.C), in_the_sweep(4.0)),
    "noise": ("normal", PAPER, noise((0.2, 0.3)), in_the_prior_on_the_noise),
    "burst": ("normal", PAPER, burst, in_the_prior_on_the_noise),
    "rejection": (
        "normal",
        {**WIDE, "c": None},
        working({Move.LOCATION: 1.0}, False, exact_locations),
        in_the_evidence,
    ),
    "monotone": ("normal", MONOTONE[0], whole_step, in_the_prior_on_the_count),
    "correction": ("other", {**PAPER, "c": 200}, whole_step, in_the_tests(10.0)),
    "excursion": ("other", PAPER, working({}, False, excursions), in_the_tests(5.0)),
    "carving": ("other", {"degree": 0}, working(FREE_MOVES, False, carving), in_the_tests(5.0)),
    "joint": ("other", WIDE, joint("mle", False), in_the_tests(2.5)),
    # Its second test accepts nearly all that the screen passes, so a bias there changes little.
    "delayed": ("other", WIDE, joint("map", True), in_the_prior_on_the_count),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTED)
def test_a_wrong_ratio_fails(name, monkeypatch):
    likelihood, options, update, plant = PLANTED[name]
    replicates = REPLICATES * (4 if name == "carving" else 1)
    found = drift(
        case(likelihood, **options), update, replicates, lambda rig: plant(rig, monkeypatch)
    )
    assert found[0] > THRESHOLD
