"""Traces every method that the engines may call on a user's part.

Each argument is abstract, the object's own data and its state included, so a program shows what
the method does for every input, and not only for a sample.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import Module
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint
from jaxdg._src.functions import base as functions
from jaxdg._src.noises import draws
from jaxdg._src.noises.base import Noise
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.base import Policy, Setting, setting_for
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy, plays_blocks, rules_of
from jaxdg._src.policies.rule import GainEstimates
from jaxdg._src.xla.streams import Stream

Program = Any  # A closed jaxpr.
_NUMBER = jax.ShapeDtypeStruct((), np.float64)
_INDEX = jax.ShapeDtypeStruct((), np.int64)
_WORD = jax.ShapeDtypeStruct((), np.uint32)
_STREAM: Any = Stream(_WORD, _WORD)  # type: ignore[arg-type]


class Call(NamedTuple):
    """A function that calls some of a user's methods, as `use(build(*own), *arguments)`."""

    use: Callable[..., Any]
    own: tuple[Any, ...]  # The user's object, and whatever else `build` takes.
    arguments: tuple[Any, ...] = ()
    build: Callable[..., Any] = lambda module: module  # Gives the object that has the methods.


Trace = Callable[[Call], tuple[Program, Any]]


def traced(call: Call) -> tuple[Program, Any]:
    """Returns the program of a call, and the shapes of its result."""

    def run(own: Any, arguments: Any) -> Any:
        return call.use(call.build(*own), *arguments)

    return abstractly(run, call.own, call.arguments)


def abstractly(fn: Callable[..., Any], *arguments: Any) -> tuple[Program, Any]:
    """Traces a function on the shapes of its arguments. Returns its program and result's shapes."""

    def afresh(*arguments: Any) -> Any:  # JAX keeps the trace of a function that it has met.
        return fn(*as_arrays(arguments))

    return jax.make_jaxpr(afresh, return_shape=True)(*jax.tree.map(_abstract, arguments))


def programs_of(module: Module, actions: ActionSet | None, trace: Trace = traced) -> list[Program]:
    """Returns a module's programs for an action set. With None, a rule's are for any d."""
    with jax.enable_x64(True), jax.disable_jit(False):
        if isinstance(module, functions.SetFunction):
            return list(_of_function(trace, module))
        if isinstance(module, Noise) and actions is not None:
            return list(_of_noise(trace, module, actions.d))
        if isinstance(module, Constraint) and actions is not None:
            return [_of_constraint(trace, module, actions.d)]
        if isinstance(module, Policy):
            return list(_of_policy(trace, module, actions))
    raise TypeError(f"{type(module).__name__} is not a function, a noise, a constraint or a policy")


def _array(*shape: int, dtype: Any = np.float64) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    is_float = jax.dtypes.issubdtype(dtype, np.floating)
    return _array(*np.shape(leaf), dtype=np.float64 if is_float else dtype)


def _of_function(trace: Trace, f: functions.SetFunction) -> Iterator[Program]:
    has = f.has_shortcut

    def whole_sets(f: Any, mask: Array, x: Array) -> Any:
        mean = hooks.as_array(f, "mean", hooks.FUNCTION.call(f, "mean", x), ()) if has.mean else 0
        near = jax.tree.leaves(hooks.FUNCTION.call(f, "project")) if has.project else 0
        return f(mask), mean, [functions.maximiser_of(f)], [functions.upper_bound_of(f)], near

    yield trace(Call(whole_sets, (f,), (_array(f.d, dtype=bool), _array(f.d))))[0]
    for gains_of, is_defined in (
        (functions.mean_gains_of, has.mean_gains),
        (functions.local_gains_of, has.local_gains),
    ):
        if is_defined:
            try:
                yield from _of_gains(trace, f, gains_of, _array(f.d, dtype=np.int32))
            except Exception:  # Python and NumPy will do while the items keep their own order.
                yield from _of_gains(trace, f, gains_of, None)


def _of_gains(trace: Trace, f: functions.SetFunction, gains_of: Any, order: Any) -> list[Program]:
    """Returns the programs of a fast path: its start, and all that it does for one item."""

    def one_item(local: Any, memo: Any, item: Array, p: Array, totals: Any) -> Any:
        found = [local.gains(memo, item), local.settle(memo, item, p)]
        if local.has_moments:
            found += [local.moments(memo, item), local.total_moments(*totals)]
        return found

    start, memo = trace(Call(lambda local: local.start(), (f, order), build=gains_of))
    arguments = memo, _INDEX, _NUMBER, [_array(f.d)] * 3
    return [start, trace(Call(one_item, (f, order), arguments, gains_of))[0]]


def _of_noise(trace: Trace, noise: Noise, d: int) -> Iterator[Program]:
    has = noise.has_shortcut

    def every_method(
        noise: Noise, stream: Stream, values: Array, c: Array, rounds: Array, masks: Array
    ) -> Any:
        found: list[Any] = [np.array(has), draws.sub_gaussian(noise, c)]
        found.append(draws.sample(noise, stream.key(), values, c, lambda: masks))
        if has.moments:
            found.append(draws.moments(noise, values, c, lambda: masks))
        if has.sample_mean:
            key = stream.key()
            found.append(draws.sample_mean(noise, key, values, c, rounds, lambda: masks))
        return found

    values, masks = _array(2), _array(2, d, dtype=bool)  # Two, to tell a sum from its terms.
    yield trace(Call(every_method, (noise,), (_STREAM, values, _NUMBER, values, masks)))[0]


def _of_constraint(trace: Trace, constraint: Constraint, d: int) -> Program:
    def allows(constraint: Constraint, mask: Array) -> Array:
        return AllowedSets(constraint=constraint).allows(mask)

    program, _ = trace(Call(allows, (constraint,), (_array(d, dtype=bool),)))
    return program


def _of_policy(trace: Trace, policy: Policy, actions: ActionSet | None) -> Iterator[Program]:
    setting = setting_for(actions or ActionSet(1))
    if plays_blocks(policy):
        yield from _of_rule(trace, policy, setting, _INDEX if actions is None else None)
        if not overrides(policy, DoubleGreedyPolicy, "read_progress", "read_quantities"):
            return
    if actions is None:
        raise TypeError("only a rule can be traced for any number of items")
    yield from _of_rounds(trace, policy, setting)


def _of_rule(trace: Trace, policy: Policy, setting: Setting, abstract_d: Any) -> Iterator[Program]:
    """Yields the programs of a rule: its first memory, and all that it does for one item."""

    def told(setting: Setting, d: Array | None) -> Setting:
        return setting if d is None else setting._replace(d=d)

    def start(policy: Policy, setting: Setting, d: Array | None) -> Any:
        return rules_of(policy, told(setting, d)).first_memory()

    def one_item(policy: Any, setting: Setting, d: Any, place: Any, many: Any, one: Any) -> Any:
        rule = rules_of(policy, told(setting, d)).at(place["item"], place["memory"])
        rule.keeps_changes = True
        p = rule.probability(many, place["stopped"])
        return bool(policy.fixed_set), rule.cap, rule.margin(many), p, rule.remember(one)

    first, memory = trace(Call(start, (policy,), (setting, abstract_d)))
    place = {"item": _INDEX, "memory": memory, "stopped": _array(1, dtype=bool)}
    many, one = (GainEstimates(x, x, x, x, x) for x in (_array(1), _array()))
    yield from (first, trace(Call(one_item, (policy,), (setting, abstract_d, place, many, one)))[0])


def _of_rounds(trace: Trace, policy: Policy, setting: Setting) -> Iterator[Program]:
    """Yields the programs of a policy: its `init`, and all that it does in one round."""
    d = setting.d

    def start(policy: Policy, setting: Setting, stream: Stream) -> Any:
        return ask_tell.init(policy, setting, stream.key())

    def one_round(policy: Policy, stream: Stream, state: Any, told: dict[str, Any]) -> Any:
        key = stream.key()
        mask, repeats = ask_tell.ask(policy, key, state, d)
        rounds = 1.0 if repeats is None else told["rounds"]  # As `step` gives it.
        extras: Any = {"key": key, "rounds": rounds, "gains": lambda: told["gains"]}
        after = ask_tell.tell(policy, state, told["mask"], told["reward"], **extras)
        progress = ask_tell.progress(policy, key, state, d)
        quantities = ask_tell.quantities(policy, state)
        names = [np.frombuffer(name.encode(), np.uint8) for name in sorted(quantities)]
        return mask, repeats, after, progress, quantities, names  # A program has no names itself.

    first, state = trace(Call(start, (policy,), (setting, _STREAM)))
    told = {"mask": _array(d, dtype=bool), "reward": _NUMBER, "rounds": _NUMBER}
    gains = {"gains": (_array(d), _array(d))}
    yield from (first, trace(Call(one_round, (policy,), (_STREAM, state, told | gains)))[0])
