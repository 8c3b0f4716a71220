import jax
import jax.numpy as jnp
import pytest

import jaxdg as dg
from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance


@pytest.mark.parametrize(("rounds", "draws"), [(1, 1), (2, 65), (66, 129)])
def test_a_request_for_one_round_makes_one_draw(rounds, draws):
    drawn = []

    class Counted(dg.Noise):
        def sample(self, key, values, c):
            jax.debug.callback(lambda: drawn.append(values.size))
            return values

        def sub_gaussian(self, c):
            return 0.0

    problem, stream = dg.Problem(dg.Table([0, 1]), Counted()), rewards.Stream.from_seed(0)
    arguments = jnp.array(0.5), jnp.ones(1, bool), rounds, rewards.Drawn.none(), jnp.array(jnp.inf)
    _, found = rewards.draw_more(Instance.of(problem), stream, *arguments)
    jax.effects_barrier()
    assert found.total == 0.5 * rounds and sum(drawn) == draws
