import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxdg as dg

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def first_alone(f):
    return f(jnp.arange(f.d) == 0)


@long
@pytest.mark.parametrize(("rows", "d"), [(5, 4), (40, 40), (3000, 3000)])
def test_matrices_come_back_as_they_were_given(rows, d):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((rows, d), density=3 / d, rng=rng, format="lil")
    matrix[0] = 1.0  # One long row, so that a large matrix is stored as one list.
    matrix, order = matrix.toarray(), rng.permutation(d)
    arcs = matrix[:d] * (1 - np.eye(d))
    cases = [
        (dg.Cut(arcs, directed=True), "adjacency", arcs[order][:, order]),
        (dg.Cut(arcs + arcs.T), "adjacency", (arcs + arcs.T)[order][:, order]),
        (dg.Coverage(matrix > 0), "covers", matrix[:, order] > 0),
        (dg.FacilityLocation(matrix), "benefits", matrix[:, order]),
        (dg.ConcaveOverModular(matrix), "features", matrix[:, order]),
    ]
    for f, name, expected in cases:
        given = getattr(moved := f.reorder(order), name)
        assert scipy.sparse.issparse(given) == (d == 3000)
        np.testing.assert_array_equal(given.toarray() if d == 3000 else given, expected)
        if d < 3000:
            np.testing.assert_array_equal(jax.jit(getattr, static_argnums=1)(moved, name), expected)


def test_reorder_makes_arrays_of_a_users_numbers_and_leaves_keys_alone():
    class Keyed(dg.SetFunction):
        def __init__(self):
            self.d, self.key, self.numbers = 3, jax.random.key(0), {"times": 2}

        def value(self, mask):
            return self.numbers["times"] * jax.random.uniform(self.key, (3,)) @ mask

    with jax.enable_x64(False):
        moved = Keyed().reorder([2, 0, 1])
    assert moved([True, False, False]) == Keyed()([False, False, True])
    assert isinstance(moved.inner.numbers["times"], np.ndarray)  # Stored fingerprints rest on it.


def test_subclasses_may_still_set_those_names():
    class Graph(dg.Cut):
        def __init__(self, adjacency):
            super().__init__(adjacency)
            self.adjacency = "mine"

    assert Graph([[0, 1], [1, 0]]).adjacency == "mine"
    f = copy.copy(dg.FacilityLocation(np.eye(40)))
    f.benefits = np.ones((2, 40))
    assert f(np.arange(40) == 7) == 2


def test_a_matrix_that_is_only_a_copy_cannot_be_edited():
    with pytest.raises(ValueError, match="read-only"):
        dg.FacilityLocation(np.eye(40)).benefits[0] *= 10


def test_a_gradient_lies_as_the_matrix_does_or_says_that_it_cannot():
    def gradient(f):
        with jax.enable_x64(True):
            return jax.grad(first_alone, allow_int=True)(f)

    f = dg.FacilityLocation([[1.0, 2, 3]]).reorder([2, 0, 1])
    assert f.benefits.tolist() == [[3, 1, 2]] and gradient(f).benefits.tolist() == [[1, 0, 0]]
    assert dg.stack([f, f]).benefits.tolist() == [[[3, 1, 2]]] * 2
    with pytest.warns(UserWarning, match="only each row's non-zero entries"):
        assert gradient(dg.FacilityLocation(np.eye(40))).benefits.shape == (40, 1)
    with pytest.raises(ValueError, match="a gradient or from a stack"):
        _ = gradient(dg.Cut([[0, 1.0], [1, 0]])).adjacency


def test_a_matrix_that_is_set_counts_whole_or_is_warned_of():
    def with_benefits(matrix):
        f = dg.FacilityLocation(np.eye(40))
        f.benefits = matrix
        return first_alone(f)

    assert jax.jit(with_benefits)(np.ones((40, 40))) == with_benefits(np.ones((40, 40))) == 40
    with pytest.raises(ValueError, match="a column for each of the 40 items"):
        with_benefits(np.ones((40, 3)))
    with pytest.warns(UserWarning, match="setting adjacency changes no value"):
        dg.Cut([[0, 1], [1, 0]]).adjacency = np.zeros((2, 2))
