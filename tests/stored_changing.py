"""What release 0.4 added, kept in `fixtures/changing-v2.zip`: schedules, constraints, quantities.

`python tests/stored_changing.py FILE.zip` stores it with whichever jaxdg is installed, and pickles
`problems()` beside it. The fixtures were made by release 0.4.0, with JAX 0.10.2.
"""

import pickle
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from stored import store

import jaxdg as dg

WORTH = np.array([0.9, 0.1, 0.5])
COSTS = np.array([2.0, 1.0, 1.0])


class NoNeighbours(dg.Constraint):
    def allows(self, mask):
        return ~jnp.any(mask[1:] & mask[:-1])


class Timed(dg.DGETC):
    def read_quantities(self, state):
        return {"explored": 4 * state.tau.sum(), "finished": state.item}


def changing(**schedule):
    return dg.Changing([dg.Modular(WORTH - 0.4), dg.SignedPower(0.6 - WORTH, 0.8)], **schedule)


def changing_problems():
    return {
        "shares": dg.Problem(changing(at_shares=[0.25])),
        "rounds": dg.Problem(changing(at_rounds=[7, 30]), dg.Bernoulli()),
        "every": dg.Problem(changing(every=10)),
        "still": dg.Problem(dg.Modular(WORTH - 0.4)),
    }


def constrained_problems():
    f, budget = dg.Modular(WORTH), dg.Knapsack(COSTS, 2)
    return {
        "knapsack": dg.Problem(f, constraint=budget),
        "matroid": dg.Problem(f, constraint=dg.PartitionMatroid(["a", "b", "a"], 1), max_size=1),
        "code": dg.Problem(f, optimum="greedy", constraint=NoNeighbours()),
        "both": dg.Problem(changing(every=10), constraint=budget),
    }


def problems():
    return changing_problems() | constrained_problems()


def studies():
    """Returns the arguments of each stored sweep."""
    shared = {"horizons": [20, 40], "seeds": 2, "checkpoints": 2}
    anytime = dg.Anytime(first_epoch=4, power=2)
    new = ["adaptive-balancer", "bandit-balancer", "confident-dg", anytime, Timed()]
    return {
        "changing": {"problems": changing_problems(), "policies": new, **shared},
        "constrained": {
            "problems": constrained_problems(),
            "policies": ["etcg", "uniform"],
            **shared,
        },
    }


def live_policies():
    return {"etcg": dg.ETCG(), "uniform": dg.UniformRandom()}


def write(archive):
    store(studies(), live_policies(), archive, constraint=dg.Knapsack(COSTS, 2))
    Path(archive).with_suffix(".pickle").write_bytes(pickle.dumps(problems()))


if __name__ == "__main__":
    import stored_changing  # So that the pickle names the classes' module, and not __main__.

    stored_changing.write(sys.argv[1])
