import numpy as np
import pytest

from voltloop.estimation import ldl


@pytest.fixture(params=range(4))
def system(request):
    """An indefinite block matrix on a random tree with a few loops, dense and factorised."""
    random = np.random.default_rng(request.param)
    size = 25
    edges = [(k, int(random.integers(k))) for k in range(1, size)] + [(3, 20), (7, 15), (0, 24)]
    place, pattern = ldl.plan(edges, [0] * size, {})
    dense = np.zeros((size, 4, size, 4))
    for first, second in place[np.array(edges[:-1])]:  # the last stays zero
        dense[first, :, second] = random.normal(size=(4, 4))
    dense += dense.transpose(2, 3, 0, 1)
    for k in range(size):  # zeros on the diagonal, so that a block needs pivoting
        dense[k, :, k] = 9 * np.eye(4)[[2, 3, 0, 1]]
    rows = np.append(np.arange(size), np.repeat(np.arange(size), np.diff(pattern.start)))
    factor = ldl.Factor.on(pattern)
    factor.blocks[:] = dense[rows, :, pattern.column]
    ldl.factorise(pattern, factor)
    return pattern, factor, dense.reshape(4 * size, -1), rows


def test_solution_equals_a_dense_solve(system):
    _, factor, dense, _ = system
    right = np.random.default_rng(0).normal(size=(len(dense) // 4, 4))
    expected = np.linalg.solve(dense, right.ravel())
    ldl.solve(factor, right)
    np.testing.assert_allclose(right.ravel(), expected, atol=1e-11)


def test_selected_inverse_equals_the_dense_inverse_on_the_pattern(system):
    pattern, factor, dense, rows = system
    size = len(dense) // 4
    inverse = np.empty_like(factor.blocks)
    ldl.select_inverse(pattern, factor.blocks, inverse)
    expected = np.linalg.inv(dense).reshape(size, 4, size, 4)[rows, :, pattern.column]
    np.testing.assert_allclose(inverse, expected, atol=1e-11)


def test_a_tree_is_ordered_without_fill():
    edges = [(k, k // 2) for k in range(1, 40)]
    _, pattern = ldl.plan(edges, [0] * 40, {})
    assert len(pattern.column) == 40 + len(edges)


def test_a_block_waits_for_those_it_must_follow():
    place, _ = ldl.plan([(0, 1, 2), (2, 3), (3, 4), (1, 5)], [0] * 6, {0: (1, 2)})
    assert place[0] > max(place[1], place[2])
