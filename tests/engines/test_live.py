import copy
import pickle

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from examples.editable import Capped, Counting
from examples.variants import Phased

import jaxdg as dg


def test_an_unpickled_live_plays_on_and_takes_true_as_a_reward(tmp_path):
    def saved(live):
        live.save(tmp_path / "state")
        return {name: x.tolist() for name, x in np.load(tmp_path / "state").items()}

    with jax.enable_x64(False):
        live = dg.Live(dg.DGETC(), 2, 1e15, 1, 0.1, seed=1)
        live.tell(0.1)
        copies = [live, pickle.loads(pickle.dumps(live)), copy.deepcopy(live)]
        for _ in range(9):
            earned = live.ask()[0]
            for each, reward in zip(copies, [float(earned), bool(earned), earned], strict=True):
                each.tell(reward)
    assert live.played == 10 and all(saved(each) == saved(live) for each in copies)


def test_live_plays_the_code_that_it_started_with(tmp_path, edit):
    live = dg.Live(type("Fresh", (Capped,), {})(), 1, 100, 1, 1)
    edit(2.0)
    for _ in range(8):
        live.tell(0.0)
    live.save(tmp_path / "state")
    assert live.progress.tau.tolist() == [1]
    with pytest.raises(ValueError, match="code has changed"):
        dg.Live.restore(tmp_path / "state", Capped())


def test_live_raises_if_jax_must_trace_edited_code(edit):
    class Drifting(Counting):
        def init(self, setting):
            return super().init(setting) | {"count": 0}  # As a float, it is traced again.

    live = dg.Live(Drifting(), 1, 100, 1, 1)
    edit(2.0)
    with pytest.raises(ValueError, match="changed since this Live started"):
        for _ in range(8):
            live.tell(0.0)
    edit(1.0)
    live.tell(0.0)
    assert live.played == 8


def test_pickling_a_live_keeps_64_bits():
    policy = dg.DGETC()._replace(scale=jnp.asarray(0.1))
    with jax.enable_x64(False):
        live = dg.Live(policy, 1, 100, 1, 1)
        live.tell(0.5)
        assert pickle.loads(pickle.dumps(live)).played == 1


def test_a_live_can_be_copied_after_an_edit(edit):
    live = dg.Live(type("Fresh", (Capped,), {})(), 1, 100, 1, 1)
    edit(2.0)
    for twin in (copy.copy(live), copy.deepcopy(live)):
        for _ in range(8):
            twin.tell(0.0)
        assert twin.progress.tau.tolist() == [1] and live.played == 0


def test_live_plays_a_repeat_round_by_round(tmp_path):
    live = dg.Live(Phased(3.0), 2, 100, 1, 0.1)
    first = live.ask()
    for reward in (0.1, 0.2, 0.6):
        assert not live.progress.committed and np.all(live.ask() == first)
        live.tell(reward)
        live.save(tmp_path / "state")
        live = dg.Live.restore(tmp_path / "state", Phased(3.0))
    assert live.progress.p[0] == pytest.approx(0.3)


@pytest.mark.parametrize("policy", [dg.DGETC(scale=0.05), dg.RGL(), dg.Anytime(dg.RGL(), 700)])
def test_live_play_can_be_saved_at_any_round(policy, tmp_path):
    values, noise = [0, 1, 1, 0.5], np.random.default_rng(0).normal(0, 0.1, 2100)

    def play(stops):
        live, played = dg.Live(policy, d=2, horizon=2100, c=1, sigma=0.1, seed=3), []
        for t in range(2100):
            mask = live.ask()
            if t in stops:
                live.save(tmp_path / "state")
                live = dg.Live.restore(tmp_path / "state", policy)
            played.append(mask @ [1, 2])
            live.tell(values[played[-1]] + noise[t])
        return live, played

    (whole, expected), (pieces, played) = play([]), play([0, 1, 6, 699, 700, 1503])
    assert played == expected and played[:4] == [0, 1, 3, 2]
    np.testing.assert_array_equal(whole.progress.p, pieces.progress.p)
    assert whole.progress.tau.min() > 0
    with pytest.raises(ValueError, match="have been played"):
        whole.ask()


def test_live_refuses_what_would_corrupt_it(tmp_path):
    live, path = dg.Live(dg.DGETC(), 2, 100, 1, 0.1), tmp_path / "state"
    with pytest.raises(ValueError, match="NaN"):
        live.tell(float("nan"))
    assert live.played == 0
    live.save(path)
    with pytest.raises(ValueError, match="saved with policy dg-etc, not rgl"):
        dg.Live.restore(path, dg.RGL())
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="not a whole file"):
        dg.Live.restore(path, dg.DGETC())


def test_live_keeps_keys_and_matches_fields_by_name(tmp_path):
    def policy(name):
        class Keyed(dg.Policy):
            def init(self, setting, *, key):
                return {name: 0.0, "b": 1.0, "key": key}

            def ask(self, key, state):
                return jax.random.bernoulli(state["key"], 0.5, (20,))

            def tell(self, state, mask, reward):
                return state | {name: reward, "key": jax.random.split(state["key"])[0]}

        return Keyed()

    live = dg.Live(policy("a"), 20, 100, 1, 1)
    live.tell(0.5)
    live.save(tmp_path / "state")
    assert np.all(dg.Live.restore(tmp_path / "state", policy("a")).ask() == live.ask())
    with pytest.raises(ValueError, match=r"fields have changed.*'a'.*'z'"):
        dg.Live.restore(tmp_path / "state", policy("z"))


def test_a_pickle_does_not_bring_back_a_set_that_this_release_would_not_draw():
    live = dg.Live(dg.MSE3(), 8, 100, 1, 1, max_size=2)
    state, twin = live.__getstate__(), object.__new__(dg.Live)
    state["plain"]["_mask"] = ~live.ask()  # Release 0.3 kept its own draw there.
    twin.__setstate__(state)
    assert np.array_equal(twin.ask(), live.ask())


def test_live_takes_full_information(tmp_path):
    live = dg.Live(dg.Balancer(adaptive=True), 2, 100, 1, 0)
    live.tell(0.0, gains=([1.0, -1.0], [0.0, 3.0]))
    live.save(tmp_path / "state")
    live = dg.Live.restore(tmp_path / "state", dg.Balancer(adaptive=True))
    live.tell(0.0, gains=np.array([[0.0, 1.5], [0.5, 0.0]]))
    np.testing.assert_allclose(live.progress.p, [1 - 0.5**1.5, 0.3])
    for gains, message in ((None, "needs full information"), ([[1.0], [1.0]], "not shape")):
        with pytest.raises(ValueError, match=message):
            live.tell(0.0, gains=gains)
    with pytest.raises(ValueError, match="takes no gains"):
        dg.Live(dg.RGL(), 2, 100, 1, 0).tell(0.0, gains=np.zeros((2, 2)))
    assert live.played == 2
