"""Kernels count references to arrays with code of ours."""

import weakref

import numba
import numpy as np
import pytest

from barrierbench.envs.kernels.jit import kernel, subroutine


@subroutine
def _tails(values):
    return [values[start:] for start in range(len(values))]


@kernel
def _tail(values, start):
    return _tails(values)[start]


@pytest.mark.parametrize("start", [0, 3])
def test_an_array_lives_exactly_as_long_as_a_view_that_a_kernel_made_of_it(start):
    _tail(np.arange(5.0), 0)  # The compiler may hold on to the first call's arguments.
    values = np.arange(5.0)
    watched, view = weakref.ref(values), _tail(values, start)
    del values
    assert watched() is not None
    assert view.tolist() == list(range(start, 5))
    del view
    assert watched() is None


@pytest.mark.parametrize("parallel", [False, True])
def test_counts_are_atomic_only_where_a_helper_has_threads(parallel, monkeypatch):
    # Numba cannot show the code of a kernel that it read from the cache.
    monkeypatch.setattr("barrierbench.envs.kernels.cache.cache_folder", lambda: None)

    @numba.njit(parallel=parallel)
    def doubled(values):
        return 2 * values

    outer = kernel(lambda values: doubled(values)[1:])
    assert outer(np.arange(3.0)).tolist() == [2, 4]
    assert ("atomicrmw" in outer.inspect_llvm(outer.signatures[0])) == parallel
