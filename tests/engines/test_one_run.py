import jax
import pytest
from examples.variants import PROBLEM, variant

import jaxdg as dg


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fraction_of_tau_is_not_cut_off_in_silence():
    def reporting(tau):
        policy = variant(dg.UniformRandom, read_progress=lambda self, *_: (self.tau, 1, 0, 0))
        return policy._replace(tau=tau)

    calls = [
        lambda policy: dg.sweep(PROBLEM, policy, 4, 1)["tau"].values,
        lambda policy: dg.simulate(jax.random.key(0), PROBLEM, policy, 4).tau,
        lambda policy: dg.Live(dg.Anytime(policy), 2, 4, 1, 1).progress.tau,
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="not a whole number"):
            call(reporting(2.9))
        assert (tau := call(reporting(3 - 1e-12))).dtype == int and (tau == 3).all()
