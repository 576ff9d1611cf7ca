import itertools

import numpy as np
import pytest

from pymc_auxspline.sampler.moves.joint import JointMove, JointSettings
from pymc_auxspline.sampler.normal import NormalUpdater
from pymc_auxspline.sampler.tuning.plan import FREE_MOVES, INDICATOR_MOVES, make_plan
from pymc_auxspline.sampler.moves.rejection import draw_locations
from pymc_auxspline.sampler.sweep import Move
from pymc_auxspline.numerics.gram import DesignLimits
from tests.sampler.harness import MIXED, THRESHOLD, case, drift, noise_model

GRID = [
    {"degree": degree, "c": c, "ends": ends, "intervals": MIXED}
    for degree, c, ends in itertools.product(range(4), (20, None), ("natural", "free"))
    if degree >= 2 or ends == "free"  # Below degree 2 the two kinds of ends are one space.
]
OPTIONS = [
    {"degree": 3},  # The default intervals, which have a shortcut of their own.
    {"degree": 1, "period": 1.05},
    {"degree": 3, "period": 1.05, "c": 20, "intervals": MIXED, "min_gap": 0.1},
    {"degree": 1, "jumps": True, "c": 20},
    {"degree": 1, "jumps": True, "period": 1.05, "intervals": MIXED},
    {"degree": 0, "min_gap": 0.12},
    {"degree": 2, "intercept": False, "intervals": MIXED},
    {"degree": 1, "c": 20, "intervals": MIXED, "leverage": 0.05},  # Every design is weighed down.
]
TWO_CURVES = [
    {"degree": 1, "curves": 2, "period": 1.05, "c": 20},
    {"degree": 3, "curves": 2, "intervals": MIXED},
    {"degree": 1, "curves": 2, "intercept": False, "c": 20},
]
NORMAL = [case("normal", **options) for options in GRID + OPTIONS]
OTHER = [case("other", **options) for options in GRID + OPTIONS + TWO_CURVES]
REPLICATES = 500


def only(*moves):
    def update(updater):
        plan = make_plan(
            updater.term, {move: 1.0 for move in moves if move != Move.C}, Move.C in moves
        )
        if isinstance(updater, NormalUpdater):
            updater.advance(plan, 40, None)
        else:
            for renew in (0.0, 0.3, 0.0):
                updater.round(plan, 8, renew)
        return updater.finish(plan)

    return update


def whole_step(updater):
    plan = make_plan(updater.term, FREE_MOVES, updater.term.learn_c)
    if isinstance(updater, NormalUpdater):
        for _ in range(4):
            updater.advance(plan, 20, noise_model)
    else:
        updater.advance(plan, False)
    return updater.finish(plan)


def noise(updater):
    plan = make_plan(updater.term, {}, False)
    for _ in range(4):
        updater.advance(plan, 0, noise_model)
    return updater.finish(plan)


def rejection(updater):
    plan = make_plan(updater.term, {Move.LOCATION: 1.0}, False)
    draw_locations(updater.chain, updater.bias)
    updater.advance(plan, 0, None)
    return updater.finish(plan)


def joint(centre, delayed):
    def update(updater):
        plan = make_plan(updater.term, INDICATOR_MOVES, False)
        JointMove(updater, JointSettings(3, centre, 1.3, 0.3, 2, delayed)).run(plan)
        return updater.finish(plan)

    return update


def excursions(updater):
    plan = make_plan(updater.term, {}, False)
    for _ in range(30):
        updater.rein_in(plan)
    return updater.finish(plan)


def carving(updater):
    plan = make_plan(updater.term, FREE_MOVES, False)
    updater.carve_steps(plan, 200)
    return updater.finish(plan)


def check(case, update, replicates=REPLICATES):
    score, moved = drift(case, update, replicates)
    assert score < THRESHOLD
    assert moved > 0.02  # A move that never happens is invariant too.


@pytest.mark.parametrize("case", NORMAL + OTHER, ids=str)
def test_each_move(case):
    for move in Move:
        if move != Move.C or dict(case.options).get("c") is None:
            print(move.name)
            check(case, only(move))
    check(case, whole_step)


@pytest.mark.parametrize("case", NORMAL, ids=str)
def test_noise_and_exact_locations(case):
    check(case, noise)
    if "intervals" in dict(case.options):
        check(case, rejection, 120)


@pytest.mark.parametrize("case", OTHER, ids=str)
def test_joint_move(case):
    check(case, joint("mle", False), 150)
    check(case, joint("map", True), 150)


@pytest.mark.parametrize("case", OTHER, ids=str)
def test_excursions(case):
    moved = []

    def update(updater):  # The knots stay, so `drift` would not count these as moves.
        before = updater.curve
        draw = excursions(updater)
        moved.append(updater.curve is not before)
        return draw

    assert drift(case, update, REPLICATES)[0] < THRESHOLD
    assert np.mean(moved) > 0.02


@pytest.mark.parametrize(
    "options",
    [{}, {"c": 200}, {"intervals": MIXED}, {"min_gap": 0.05}, {"intercept": False}],
    ids=lambda options: "-".join(options),
)
def test_carving(options):
    check(case("other", degree=0, **options), carving, 4 * REPLICATES)


def test_carving_with_a_wrong_ratio_fails():
    assert drift(case("other", degree=0), carving, 4 * REPLICATES, -1.0)[0] > THRESHOLD


def test_leaving_out_the_weight_of_the_design_fails():
    weighed = case("normal", degree=1, c=20, leverage=0.05)
    assert drift(weighed, whole_step, REPLICATES)[0] < THRESHOLD
    assert drift(weighed, whole_step, REPLICATES, limits=DesignLimits(0.0))[0] > THRESHOLD


PLANTED = {
    **{move.name: ("normal", only(move), 1.5) for move in Move},
    # A symmetric move's bias only flattens the target, which takes more of it to show.
    "SWAP": ("normal", only(Move.SWAP), 10.0),
    "C": ("normal", only(Move.C), 4.0),
    "noise": ("normal", noise, 1.0),
    "rejection": ("normal", rejection, -0.8),
    "correction": ("other", whole_step, 0.7),
    "excursion": ("other", excursions, 2.5),
    "joint": ("other", joint("mle", False), 2.5),
    "delayed": ("other", joint("map", True), 2.5),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_wrong_ratio_fails(name):
    likelihood, update, bias = PLANTED[name]
    options = {"c": None if name == "C" else 200 if name == "SWAP" else 20, "degree": 1}
    if name in ("rejection", "SWAP", "joint", "delayed"):
        options["intervals"] = MIXED
    assert drift(case(likelihood, **options), update, REPLICATES, bias)[0] > THRESHOLD
