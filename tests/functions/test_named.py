import networkx as nx
import numpy as np
import pandas as pd
import pytest
from examples.names import BY_NAME, NAMES, VALUES, graph, values_of

import jaxdg as dg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FRAME = pd.DataFrame([[1, 0, 0], [1, 1, 0], [0, 1, 1]], index=NAMES, columns=NAMES)
FAMILIES = {
    "influence weights": lambda x: dg.Influence(graph(), 1.0, weights=x, worlds=32),
    "influence costs": lambda x: dg.Influence(graph(), 1.0, costs=x, worlds=32),
    "coverage weights": lambda x: dg.Coverage(FRAME, weights=x),
    "coverage costs": lambda x: dg.Coverage(FRAME, costs=x),
    "facility costs": lambda x: dg.FacilityLocation(FRAME, costs=x),
    "concave costs": lambda x: dg.ConcaveOverModular(FRAME, costs=x),
    "a modular term": lambda x: dg.Cut(graph()) + dg.Modular(x),
    "the example as a term": lambda x: dg.Cut(graph()) + 2 * dg.SignedPower(x, 0.5),
}


@pytest.mark.parametrize("form", [pd.Series, dict, pd.Series.to_xarray])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_series_or_a_dict_goes_by_its_names(name, form):
    f = FAMILIES[name](form(BY_NAME))
    np.testing.assert_allclose(values_of(f), values_of(FAMILIES[name](VALUES)))
    assert list(f.labels) == NAMES


def test_an_index_of_numbers_names_items_that_have_no_other_names():
    shuffled = pd.Series(VALUES).sort_values()
    assert (dg.Modular(shuffled).weights == VALUES).all()
    assert (dg.Coverage(np.eye(3), shuffled, shuffled).costs == VALUES).all()
    assert dg.Table(pd.Series([0, 3, 2, 1]).sort_values()).values.tolist() == [0, 3, 2, 1]


@pytest.mark.parametrize("order", [[2, 0, 1], [0, 1, 2], [1, 2, 0]])
def test_numbers_are_names_too_in_a_sum(order):
    cut, worth = dg.Cut(nx.empty_graph([2, 0, 1])), {k: 10.0**k for k in order}
    for f in (cut + dg.Modular(worth), dg.Modular(worth) + cut):
        assert f(np.eye(3, dtype=bool)).tolist() == [worth[int(name)] for name in f.labels]


def test_a_series_with_no_names_of_its_own_is_a_list():
    assert (FAMILIES["influence costs"](pd.Series(VALUES)).costs == VALUES).all()
    f = dg.Modular(pd.Series(VALUES)) + dg.Cut(nx.empty_graph(NAMES))
    assert list(f.labels) == NAMES and (f(np.eye(3, dtype=bool)) == VALUES).all()


def test_a_kernels_rows_follow_its_columns():
    kernel = pd.DataFrame(np.diag([1.0, 2, 3]), index=NAMES, columns=NAMES)
    assert np.diag(dg.LogDet(kernel.sort_index()).kernel).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"yak": 1, "ant": 1}, "no entry for 'fox'"),
        (BY_NAME.rename({"fox": "Fox"}), "no entry for 'fox', and has one for 'Fox'"),
        (pd.Series(1.0, [*NAMES, "ant"]), "has a name twice"),
        ({0: 1, 1: 1, 2: 1}, "no entry for 'yak' and 2 more"),
    ],
)
def test_names_that_do_not_fit_are_refused(costs, message):
    with pytest.raises(ValueError, match=message):
        FAMILIES["influence costs"](costs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dg.Coverage(np.eye(3), costs=BY_NAME), "read by position"),
        (lambda: dg.Coverage(np.eye(3), pd.Series(VALUES, [1, 2, 3])), "read by position"),
        (lambda: dg.Cut(nx.path_graph([1, 0])) + dg.Modular(pd.Series([1, 2])), "its index"),
        (lambda: dg.Influence(np.ones((2, 2)), nx.Graph([(1, 0, {"weight": 0.5})])), "position"),
        (
            lambda: dg.Coverage(FRAME, costs={**BY_NAME, "owl": 1}),
            "'owl', which the function lacks",
        ),
        (lambda: dg.Influence(nx.path_graph([1, 0]), 1, pd.Series([1, 2])), "by its index"),
        (lambda: dg.Cut(graph()) + dg.Modular({"a": 1, "b": 1, "c": 1}), "added by position"),
    ],
)
def test_names_that_may_not_be_meant_warn(build, message):
    with pytest.warns(UserWarning, match=message):
        build()


def test_a_reordered_function_is_added_by_place():
    f = dg.Modular(BY_NAME)
    assert (f + f.reorder([1, 2, 0]))([True, False, False]) == BY_NAME.iloc[:2].sum()


def test_a_data_frames_counted_columns_are_names_in_a_sum():
    frame = pd.DataFrame(np.eye(3))
    with pytest.warns(UserWarning, match="matched by their items' names"):
        both = dg.Coverage(frame, [1, 2, 3]) + dg.Coverage(frame[[2, 0, 1]], [10, 20, 30])
    assert both.labels == ("0", "1", "2") and both(np.eye(3, dtype=bool)).tolist() == [11, 22, 33]


def test_a_kernel_with_counted_columns_keeps_its_rows():
    kernel = np.diag([1.0, 2, 3]) + 0.1
    f = dg.LogDet(pd.DataFrame(kernel, index=[2, 0, 1]))
    np.testing.assert_array_equal(f.kernel, kernel)
