"""The matrix products, in every CPU's tiles. LLVM splits those that are too wide for this one."""

import numpy as np
import pytest

from barrierbench.compiler.matrices import products

WIDTHS = [*range(1, 70), 100, 127, 128, 129, 300]


def matrices(rng, *shapes):
    return (rng.standard_normal(shape, np.float32) for shape in shapes)


@pytest.mark.parametrize("cpu", ["AVX512", "AVX2", "NEON"])
def test_a_product_of_any_size_is_right_and_writes_nothing_else(cpu, rng):
    multiply_add = products.multiply_add_in(getattr(products, cpu))
    for columns in WIDTHS:
        for rows in range(14):
            inner = rng.integers(1, 70)
            left, right, bias = matrices(rng, (rows, inner), (inner, columns), (1, columns))
            product = left.astype(float) @ right
            padded = np.full((rows + 2, columns), 7, np.float32)
            result = padded[1:-1]
            multiply_add(left, right, bias, result)
            np.testing.assert_allclose(result, bias + product, atol=1e-6 * inner)

            # The sums have one order, so a seed repeats a run on CPUs with other vectors.
            here = np.empty_like(result)
            products.multiply_add(left, right, bias, here)
            np.testing.assert_array_equal(result, here)

            multiply_add(left, right, result, result)
            np.testing.assert_allclose(result, bias + 2 * product, atol=2e-6 * inner)
            assert (padded[[0, -1]] == 7).all()


def test_the_left_matrix_may_be_a_transposed_view(rng):
    left, right, result = matrices(rng, (9, 13), (9, 100), (13, 100))
    expected = result + left.T.astype(float) @ right
    products.multiply_add(left.T, right, result, result)
    np.testing.assert_allclose(result, expected, atol=1e-5)


def test_shapes_that_do_not_match_are_refused(rng):
    with pytest.raises(ValueError):
        products.multiply_add(*matrices(rng, (3, 4), (4, 5), (1, 5), (4, 5)))


def test_dot_products_and_transposes_of_any_width(rng):
    for width in WIDTHS:
        left, right, result = matrices(rng, (11, width), (3, width), (11, 3))
        expected = result + left.astype(float) @ right.T
        products.add_dots(left, right, result)
        np.testing.assert_allclose(result, expected, atol=1e-6 * width)
        np.testing.assert_array_equal(products.transposed(left), left.T)
