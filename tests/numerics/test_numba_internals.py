"""What leans on Numba's insides. If a new Numba breaks one of these, its name says which file."""

import gc
import sys

import numba
import numpy as np
import pytest

from pymc_auxspline.numerics import jit, pipeline, simd
from pymc_auxspline.sampler.knots.state import Weighting, allocate
from tests.sampler.harness import X, make_term


def test_pipeline_py_links_a_callee_once_and_leaves_it_plain_python():
    @jit.inner
    def twice(value):
        return 2 * value

    callee = pipeline._COMPILED[-1]
    assert numba.njit(lambda value: twice(3) + twice(4) + twice(value))(5) == 24 == twice(12)
    (compiled,) = callee.overloads.values()
    assert isinstance(compiled.library, pipeline._LinkOnly)


def test_structs_py_reads_the_arrays_that_python_holds():
    @jit.inner
    def read(chain):
        return chain.given.scale[0]

    chain = allocate(make_term(X), Weighting.EQUAL, 0, 1.0, np.random.default_rng(0))
    chain.given.scale[0] = 7.0
    assert numba.njit(lambda chain: read(chain))(chain) == 7.0


def test_jit_py_gives_each_call_its_own_stack():
    @numba.njit
    def both():
        one, other = jit.stack(), jit.stack()
        one[jit.SCRATCH - 1], other[jit.SCRATCH - 1] = 1.0, 2.0
        return one[jit.SCRATCH - 1] + other[jit.SCRATCH - 1]

    assert both() == 3.0


@jit.kernel
def checked_sum(values):
    if len(values) == 0:
        raise ValueError("empty")
    return values[0] + values[-1]


def test_linking_py_calls_a_kernel_without_copying_it_and_passes_errors_on():
    caller, frozen = numba.njit(lambda values: checked_sum(values)), np.arange(1.0, 4.0)
    frozen.flags.writeable = False
    assert caller(frozen) == caller(np.arange(1.0, 4.0)) == 4.0
    assert len(checked_sum.func.signatures) == 1
    assert "empty" not in caller.inspect_llvm(caller.signatures[0])
    with pytest.raises(ValueError, match="empty"):
        caller(np.empty(0))


def test_quads_py_works_lane_by_lane():
    @numba.njit
    def mix(values):
        left, right = simd.load(values, 1), simd.vector4(1.0, 2.0, 4.0, 8.0)
        simd.store(values, 0, (left + right) * left[2] / right - 0.5)

    mix(values := np.arange(6.0))
    np.testing.assert_array_equal(values, [5.5, 5.5, 4.75, 4.0, 4.0, 5.0])


@jit.seldom
def halve_first(values) -> float:
    values[0] /= 2
    return values[0]


def test_linking_py_compiles_what_is_seldom_run_only_when_it_is():
    caller = numba.njit(lambda values: halve_first(values) if values[1] else 0.0)
    assert caller(np.array([4.0, 0.0])) == 0.0
    assert not halve_first.func.signatures
    assert caller(np.array([4.0, 1.0])) == 2.0


def test_pipeline_py_lets_go_of_what_it_borrows():
    values = np.ones(2)
    before = sys.getrefcount(values)
    assert [halve_first(values) for _ in range(3)] == [0.5, 0.25, 0.125]
    assert sys.getrefcount(values) == before
    assert gc.isenabled()
