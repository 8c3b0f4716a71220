"""What a subclass inherits is what Python gives it, and no shortcut outlives a change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import all_masks, assert_mean, cell

import jaxdg as dg

CERTAIN = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(0))
ARCS = np.array([[0, 0, 1, 2], [0, 0, 4, 8], [1, 4, 0, 0], [2, 8, 0, 0.0]])
ORDER = [0, 2, 1, 3]


class Patient(dg.DGETC):
    def margin(self, alpha, beta, tau, setting):
        return jnp.maximum(super().margin(alpha, beta, tau, setting), 50 - tau)


class Narrow(Patient):
    """Alone, these widths would end the items after 4 and 100 blocks."""

    def loss_width(self, setting, *, item):
        return 1 + 4 * item


class PatientByStop(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return super().stop(alpha, beta, tau, setting) & (tau >= 50)


class Early(PatientByStop):
    def margin(self, alpha, beta, tau, setting, *, item=0):
        return 4 + 96 * item - tau


@pytest.mark.parametrize("engine", ["step", "batch", pytest.param("leap", marks=pytest.mark.long)])
@pytest.mark.parametrize("policy", [Narrow(), Early()], ids=["loss_width", "margin"])
def test_a_child_that_overrides_a_helper_keeps_its_parents_rule(policy, engine):
    tau = dg.sweep(CERTAIN, policy, 10_000, 1, engine=engine)["tau"]
    assert tau.values.ravel().tolist() == [50, 100]


def test_a_margin_that_stop_inherits_is_used_even_in_the_same_class():
    class Both(dg.DGETC):
        def margin(self, alpha, beta, tau, setting):
            return 3 - tau

        def stop(self, alpha, beta, tau, setting):
            return super().stop(alpha, beta, tau, setting) & (tau > 1)

    assert Both().stop(0.0, 0.0, 3.0, dg.Setting(1, 1e6, 1, 1))


def test_the_name_margin_may_be_in_use_for_something_else():
    class Helper(dg.DGETC):
        def margin(self, setting):
            return 400 * setting.c

        def stop(self, alpha, beta, tau, setting):
            return super().stop(alpha, beta, tau, setting) & (tau >= self.margin(setting))

    found = Helper(scale=0.1).stop(1.0, -1.0, jnp.array([399.0, 400.0]), dg.Setting(1, 1e6, 1, 0))
    assert found.tolist() == [False, True]


class Planted(dg.Cut):
    def __init__(self):
        super().__init__(ARCS)
        self.side = np.arange(4) < 2

    def maximiser(self):
        return self.side

    def upper_bound(self):
        return ARCS.sum() / 2


def test_a_subclasss_own_shortcuts_follow_reordering_and_scaling():
    for f, factor in ((Planted().reorder(ORDER), 1), (3 * Planted(), 3)):
        assert dg.Problem(f).optimum == f.upper_bound() == 15 * factor


def test_a_subclass_that_changes_no_method_keeps_its_familys_ways():
    class Example(dg.SignedPower):
        def __init__(self, d):
            super().__init__(np.linspace(-1, 1, d), 0.8)

    f = Example(4).reorder(ORDER)
    assert type(f) is Example and dg.hardness(f).method == "closed form"


def test_a_closed_hardness_does_not_outlive_a_new_maximiser():
    class OtherTie(dg.SignedPower):
        def maximiser(self):
            return jnp.asarray(self.xi) > 0

    assert dg.hardness(OtherTie([0.5, 0.0], 0.8)).method == "enumeration"


def test_a_method_assigned_later_counts_as_a_change():
    class Late(dg.Modular):
        pass

    on_object, on_class = dg.Modular([1.0, 2.0]), Late([1.0, 2.0])
    on_object.value = lambda mask: jnp.sum(~mask)
    Late.value = lambda self, mask: jnp.sum(~mask)
    for f in (on_object, on_class):
        assert not any(f.has_shortcut) and dg.Problem(2 * f).optimum == 4


def test_inherited_methods_stay_there_for_the_subclass_to_call():
    class Normalised(dg.Cut):
        def value(self, mask):
            return super().value(mask) / self.upper_bound()

    f = Normalised(ARCS)
    assert dg.Problem(f).optimum == 1 and not f.has_shortcut.upper_bound


def test_data_may_take_the_name_of_an_optional_method():
    class Mine(dg.SetFunction):
        def __init__(self):
            self.d, self.upper_bound, self.mean, self.table = 2, 3.0, np.ones(2), np.arange(4.0)

        def value(self, mask):
            return jnp.minimum(self.mean @ mask, self.upper_bound)

    assert dg.Problem(Mine()).optimum == 2 and dg.find_violation(Mine()) is None


def test_a_new_value_builds_on_the_mean_by_which_its_parent_changed_the_family():
    class Shifted(dg.Modular):
        def mean(self, x):
            return super().mean(x) + 5

    class Doubled(Shifted):
        def value(self, mask):
            return 2 * super().value(mask)

    assert Doubled([1.0])(all_masks(1)).tolist() == [10, 12]


def test_values_follow_a_mean_however_it_is_given():
    def shifted(self, x):
        return dg.Modular.mean(self, x) + 5

    class Late(dg.Modular):
        pass

    class Wrapping(dg.Modular):
        def value(self, mask):
            return super().value(mask)

    on_object, Late.mean = dg.Modular([1.0]), shifted
    on_object.mean = lambda x: x.sum() + 5
    assert Late([1.0])([True]) == on_object([True]) == 6
    with pytest.warns(UserWarning, match="define value in the same class"):
        assert type("Child", (Wrapping,), {"mean": shifted})([1.0])([True]) == 6


def test_data_may_take_the_name_of_a_rules_method():
    class Helped(dg.DoubleGreedyPolicy):
        def margin(self, setting):
            return 3 * setting.c / 2

    class Mine(Helped):
        def __init__(self):
            self.max_blocks, self.probability = 50, 0.05

        def max_blocks(self, setting):
            return self.max_blocks

        def loss_width(self, setting, *, item):
            return self.margin(setting) + 9 * item

    tau = dg.sweep(CERTAIN, Mine(), 10_000, 1, engine="step")["tau"]
    assert tau.values.ravel().tolist() == [36, 50]


def test_a_multiple_has_its_familys_attributes_or_none():
    class Constrained(dg.Modular):
        def project(self):
            return self

    assert (2 * Constrained([1.0, 3.0])).weights.tolist() == [2, 6]
    assert not hasattr(2 * Planted(), "weights")


def test_project_may_build_a_new_object():
    class Root(dg.SetFunction):
        def __init__(self, weights):
            self.d, self.weights = 2, weights

        def value(self, mask):
            return jnp.sqrt(self.weights @ mask)

        def project(self):
            return Root(jnp.maximum(self.weights, 0))

    dg.check_function(Root(np.ones(2)))


def test_a_fast_path_may_read_the_order_with_python():
    class Weights(dg.LocalGains):
        def gains(self, memo, item):
            return 1.0, -1.0

    class Count(dg.SetFunction):
        d = 2

        def value(self, mask):
            return mask.sum()

        def mean_gains(self, order):
            assert {item: place for place, item in enumerate(order)} == {0: 0, 1: 1}
            return Weights()

    assert dg.double_greedy(Count()).value == 2


def test_a_mixin_may_supply_attributes():
    class Configured:
        def __getattr__(self, name):
            return getattr(dg.Modular([1.0]), name)

    assert type("Mine", (dg.SetFunction, Configured), {})().d == 1


def test_a_dict_keeps_the_order_in_which_it_was_written():
    class Named(dg.SetFunction):
        def __init__(self):
            self.d, self.data = 2, {"weights": {"pear": 1.0, "apple": 0.0}}

        def value(self, mask):
            return jnp.array([*self.data["weights"].values()]) @ mask

    assert dg.Problem(Named()).f.table().tolist() == Named()(all_masks(2)).tolist() == [0, 1, 0, 1]


def budget(parent):
    class Changed(parent):
        def value(self, mask):
            return jnp.minimum(super().value(mask), 1.0) + 10 * jnp.sum(~mask)

    return Changed


@pytest.mark.parametrize(
    "f",
    [
        budget(dg.Cut)([[0, 3], [3, 0]]),
        budget(dg.Modular)([1.0, 0.8]),
        budget(dg.Table)([0, 1, 2, 0.5]),
        budget(dg.SignedPower)([0.9, 0.5], 0.8),
        budget(dg.Coverage)([[1, 1], [0, 1]]),
    ],
    ids=lambda f: type(f).__mro__[1].__name__,
)
def test_a_subclass_that_overrides_value_loses_every_shortcut(f):
    values = np.asarray(f(all_masks(2)))
    for g, table in ((f, values), (2 * f, 2 * values), (f.reorder([1, 0]), values[[0, 2, 1, 3]])):
        np.testing.assert_allclose(g.table(), table)
        assert g.mean(jnp.full(2, 0.5)) == pytest.approx(table.mean())
        assert dg.Problem(g).optimum == table.max()
    assert not dg.double_greedy(f).mask.any()
    np.testing.assert_allclose(dg.hardness(f).alpha, dg.hardness(dg.Table(values)).alpha)


def test_a_subclass_may_change_a_family_through_its_mean():
    class Shifted(dg.Modular):
        def mean(self, x):
            return super().mean(x) + 2 * jnp.sum(1 - 1.0 * x)

    assert dg.Problem(Shifted([1.0, 1.0])).optimum == 4


def chance_at_the_cap(variance, tau):
    """The mean p of the first item of the table below, when its gains are normal."""
    normals = np.random.default_rng(0).normal(size=(2, 10**6))
    a, b = np.maximum([[0.02], [-0.01]] + normals * (2 * variance / tau) ** 0.5, 0)
    return np.where(b > 0, a / np.maximum(a + b, 1e-300), 1).mean()


class Cautious(dg.Gaussian):
    def sub_gaussian(self, c):
        return 3 * self.sigma


class Tripled(dg.Gaussian):
    def sample(self, key, values, c):
        return 3 * super().sample(key, values / 3, c)


@pytest.mark.long
@pytest.mark.parametrize(
    ("noise", "horizon", "variance"), [(Cautious(1.0), 9e4, 1), (Tripled(1.0), 1e5, 9)]
)
def test_noise_is_drawn_as_sample_says(noise, horizon, variance):
    problem = dg.Problem(dg.Table([0, 0.02, 0.02, 0.03]), noise)
    engine = jax.eval_shape(
        lambda: dg.simulate(jax.random.key(0), problem, dg.RGL(), horizon)
    ).engine
    runs = cell(problem, dg.RGL(), horizon, 2048, engine)
    assert engine == "batch"
    assert_mean(runs["p"][:, 0], chance_at_the_cap(variance, runs["tau"][0, 0]), 0.4, 10**6)
