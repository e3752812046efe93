"""Kernels count references to arrays with code of ours."""

import weakref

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
