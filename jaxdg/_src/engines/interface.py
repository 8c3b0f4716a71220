"""What an engine is: one record that knows what it can run and what that costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxdg._src.assumptions.account import Assumed
from jaxdg._src.assumptions.smoothness import RuleShape
from jaxdg._src.policies.base import Policy, Progress
from jaxdg._src.problems.problem import Problem


class Features(NamedTuple):
    """What an engine is compiled with. Only `leap` has a choice.

    The first two are parts that many runs never use, and that are dear to compile. A run made
    without a part says whether it needed it. If it did not, it is the very run that the whole
    engine makes, so a sweep can start small and redo a batch when it must.
    """

    random_prefix: bool = True
    slot_walk: bool = True  # For small counts, and for rules without a known crossing.
    rule_shape: RuleShape = RuleShape()


class Needs(NamedTuple):
    """Which of those two parts a run needed."""

    random_prefix: Any = False
    slot_walk: Any = False


class Outcome(NamedTuple):
    """What an engine returns."""

    progress: Progress
    curve: Array  # The regret at each checkpoint.
    # The least regret of a round that the engine knows of: `step` sees each round, and the others
    # only the commit phase. Under 0, it shows that the optimum is too low.
    least_gap: Array
    needs: Needs = Needs()
    assumed: Assumed = Assumed()
    played_too_many: Any = False  # Whether a set had more items than the problem allows.


class Engine(NamedTuple):
    """A way to play runs.

    Attributes:
        play: Maps (stream, problem, policy, setting, checkpoints, features) to an `Outcome`. The
            last checkpoint ends the run.
        obstacle: Says why it cannot run a problem and policy, or gives None.
        seconds: A rough time for one run on one CPU core, if no item stops early.
        numbers: A generous count of the numbers that one run holds at once, beside its results.
        cpu_lanes: The most runs to vmap on CPU. Wider batches fall out of the cache.
        tabulates: Up to this many items, it works on a table of the function.
        plays_rules: Whether it plays a double-greedy rule itself, and not `ask` and `tell`.
        takes_padding: Whether to pad a problem. `setting.d` is then traced, and less than f's d.
        skips_curve: Whether a run is the same, and quicker, with only its last checkpoints.
        first_features: A guess at the features that a problem, policy and horizon need.
    """

    name: str
    play: Callable[..., Outcome]
    obstacle: Callable[[Problem, Policy], str | None]
    seconds: Callable[[Problem, Policy, float], float]
    numbers: Callable[[Problem, Policy, Features], float]
    cpu_lanes: int
    tabulates: int
    plays_rules: bool = False
    takes_padding: Callable[[Problem], bool] = lambda _: False
    skips_curve: bool = False
    first_features: Callable[[Problem, Policy, float], Features] = lambda *_: Features(False, False)
