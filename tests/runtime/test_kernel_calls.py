"""Arguments reach a kernel as they are, and only a variant that was compiled for their types."""

import os
import subprocess
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from _mapinterop_runtime.kernels import stored_kernel
from mapinterop_solvers._runtime.atomics import increase, observe, yield_core
from truth import ROOT

RECORDS = [np.dtype([("flag", "?"), ("value", "i4")], align=align) for align in (False, True)]


class Sum(NamedTuple):
    terms: np.ndarray
    start: float


@pytest.fixture(autouse=True, scope="module")
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MAPINTEROP_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@stored_kernel
def total(given):
    so_far = given.start
    for k in range(len(given.terms)):
        so_far += given.terms[k]
    return so_far


@stored_kernel
def same(value):
    return value


@stored_kernel
def last_value(records):
    return records[len(records) - 1].value


@stored_kernel
def wait_for_the_other(flags):
    increase(flags, 0, 1)
    for _ in range(10**7):
        if observe(flags, 0) == 2:
            return True
        yield_core()
    return False


@stored_kernel
def count_by(step):
    count = 0
    for _ in range(0, 10, step):
        count += 1
    return count


@given(st.lists(st.integers(0, 100)), st.sampled_from(["u1", "i4", "i8", "f4", "f8"]), st.sampled_from([-3, 0.5]))
def test_each_call_finds_the_variant_for_its_types(terms, dtype, start):
    array = np.array(terms, dtype)
    array.flags.writeable = len(terms) % 2
    assert total(Sum(array, start)) == sum(terms) + start


@pytest.mark.parametrize("value", [None, True, False, -(2**63), 2**63 - 1, 0.1, -np.inf, np.int32(-7), np.float32(0.5)])
def test_numbers_pass_both_ways(value):
    assert same(value) == value


def test_records_with_the_same_fields_and_another_layout_are_told_apart():
    for record in RECORDS * 2:
        assert last_value(np.array([(True, 1), (False, 2), (True, 77)], record)) == 77


def test_what_a_kernel_cannot_take_is_refused():
    assert (total(Sum(np.ones((2, 3)), 0.0)), same(1)) == (6, 1)
    for terms in (np.ones(6)[::2], np.ones((2, 3)).T, [1.0]):
        with pytest.raises(TypeError, match="a kernel takes"):
            total(Sum(terms, 0.0))
    with pytest.raises(OverflowError):
        same(2**63)


def test_an_error_inside_a_kernel_is_raised():
    assert count_by(3) == 4
    with pytest.raises(RuntimeError):
        count_by(0)


def test_calls_leak_no_references():
    terms = np.ones(3, "f4")
    total(Sum(terms, 0.0)), total(Sum(np.ones(3), 0.0))
    before = [sys.getrefcount(terms), sys.getrefcount(terms.dtype)]
    for _ in range(1000):
        total(Sum(terms, 0.0))
    assert [sys.getrefcount(terms), sys.getrefcount(terms.dtype)] == before


def test_kernels_run_without_the_gil():
    flags = np.zeros(1, np.int64)
    other = threading.Thread(target=wait_for_the_other, args=(flags,))
    other.start()
    assert wait_for_the_other(flags)
    other.join()


def eighth(value):
    return np.ldexp(value, -3)


def test_a_kernel_that_needs_numba_at_run_time_is_refused_before_it_is_loaded():
    with pytest.raises(TypeError, match="numba_ldexp"):
        stored_kernel(eighth)(1.0)


def test_untested_versions_of_numba_compile_too(tmp_path):
    """These kernels need all the symbols of ours. `.ci/next-numba` does the same for every kernel."""
    code = """
import mapinterop as mi
from _mapinterop_runtime.compiler import front_end
result = mi.solve(mi.generate.pose(8, 3), "mplp++", dtype="float64", threads=2)
print(result.bound <= result.energy == mi.solve(mi.generate.pose(8, 3), "brute").energy)
print(front_end._stock_pipeline.cache_info().currsize, front_end._fast_pipeline.cache_info().currsize)
"""
    settings = {"MAPINTEROP_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT / "tools" / "next_numba")}
    assert subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings).split() == [
        b"True",
        b"1",
        b"0",
    ]
