"""The spread of influence by independent cascades: a coverage of the nodes in each world."""

import hashlib
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.limits import MAX_NODES_BY_WORLDS, MAX_PAIRS_BY_WORLDS
from jaxdg._src.base.precision import is_traced
from jaxdg._src.functions.arc_chances import USUAL_CHANCE, chances_of, read_arcs
from jaxdg._src.functions.base import SetFunction, for_each_set
from jaxdg._src.functions.given_matrix import matrix_of
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.named import vector
from jaxdg._src.functions.worlds import (
    WORD,
    closure,
    count_worlds,
    live_arcs,
    union,
    unpacked,
    weigh_worlds,
)


class _Source(NamedTuple):
    """The graph, the chances and the seed that an influence function's worlds were drawn from."""

    chances: Any  # CSR, with an entry for each arc.
    directed: bool
    seed: int


class Influence(SetFunction):
    """The weight of the nodes that a set reaches, plus the costs of the nodes left out.

    In a *world*, each arc is live with its chance, and a set reaches its own nodes and all that
    live arcs lead to (Kempe, Kleinberg and Tardos, KDD 2003). f is the mean over so many worlds,
    which are drawn once. `Cascade` is its noise. A set that was chosen for its value here is worth
    less on fresh worlds, so the optimum is above the graph's true best spread.

    Args:
        adjacency: A [d, d] matrix whose entry (i, j) is not 0 for an arc from i to j, a NetworkX
            graph, or what `load` gives for a graph file. Its weights' sizes are not used.
        chance: One number in [0, 1]; "weighted-cascade", for 1 over the in-degree of the arc's
            head; the name of a NetworkX graph's edge attribute; a dict from pairs of nodes; or a
            matrix or graph whose weights are the chances. It has no gradient.
        weights: What reaching a node is worth, non-negative: one number, float[d], or a dict or
            Series by the nodes' names.
        costs: Non-negative, in the same forms. Costs make the function non-monotone.
        directed: If true, each arc has its own coin, and an undirected edge is two arcs. If false,
            the graph must be symmetric, and one coin serves both ways.
        worlds: How many. With that rounded up to a multiple of 32, d × worlds may be up to 2^24,
            and d² × worlds up to 2^31.
        seed: Decides the worlds.

    Notes:
        This is the independent cascade model; there is no linear threshold model. It takes up to
        8,192 nodes with 32 worlds, and 1,448 with the default.

        A chance that is missing or is no number is refused. So are parallel arcs with chances:
        merge them, with 1 - (1 - p)(1 - q). A line that an edge list repeats is one arc, with a
        warning. The weights and costs have a gradient, and `probe` moves them.

    Example:
        >>> path = dg.Influence([[0, 1, 0], [0, 0, 1], [0, 0, 0]], chance=1.0)
        >>> path(jnp.eye(3, dtype=bool)).tolist()
        [3.0, 2.0, 1.0]
    """

    _declared = Declared("influence", storage=("_reach", "worlds", "weights", "costs"))
    _is_submodular = True
    _source: _Source | None = None
    _host_only = ("_labels", "origin", "_source")

    def __init__(
        self,
        adjacency: Any,
        chance: Any = USUAL_CHANCE,
        weights: Any = 1,
        costs: Any = 0,
        directed: bool = True,
        worlds: int = 1024,
        seed: int = 0,
    ) -> None:
        graph = read_arcs(adjacency, chance, directed)
        self.d, self._labels = checks.items(graph.matrix.shape[0]), graph.labels
        self.worlds, seed = _checked_worlds(worlds, self.d), checks.seed(seed)
        self.weights = vector("weights", weights, self.d, graph.labels)
        self.costs = vector("costs", costs, self.d, graph.labels)
        chances = chances_of(adjacency, graph, chance, directed)
        with waiting.announced("Drawing the worlds"):
            live = live_arcs(chances, bool(directed), self.worlds, seed)
            self._reach = closure(chances, live, self.worlds)
        self._source = _Source(chances, bool(directed), seed)

    def _drawn_from(self) -> _Source:
        if self._source is None:
            raise ValueError(
                "the graph, its chances and the seed are not kept after jit, vmap, grad or "
                "reorder: read them from the function that was first built"
            )
        return self._source

    @property
    def adjacency(self) -> Any:
        """The arcs, as a [d, d] matrix of 0 and 1."""
        arcs = self._drawn_from().chances.tocoo()
        return matrix_of(arcs.shape, arcs.row, arcs.col, np.ones(arcs.nnz))

    @property
    def chance(self) -> Any:
        """Each arc's chance, as a [d, d] matrix."""
        arcs = self._drawn_from().chances.tocoo()
        return matrix_of(arcs.shape, arcs.row, arcs.col, arcs.data)

    @property
    def directed(self) -> bool:
        """Whether each arc had a coin of its own."""
        return self._drawn_from().directed

    @property
    def seed(self) -> int:
        """The worlds' seed."""
        return self._drawn_from().seed

    def _saved(self, mask: Array) -> Array:
        """Returns the costs of the nodes left out of a set."""
        return jnp.where(mask, 0, self.costs).sum()

    def value(self, mask: Array) -> Array:
        counts = count_worlds(union(self._reach, mask))
        return jnp.sum(self.weights * counts) / self.worlds + self._saved(mask)

    def in_world(self, mask: Array, world: Array) -> Array:
        """Returns what sets, bool[..., d], earn in worlds, int[...], which count from 0."""

        def one(mask: Array, world: Array) -> Array:
            word, bit = jnp.divmod(world.astype(jnp.uint32), WORD)
            is_reached = union(self._reach, mask, word) >> bit & 1 == 1
            return jnp.where(is_reached, self.weights, 0).sum() + self._saved(mask)

        if not is_traced(world) and not np.isin(world, range(self.worlds)).all():
            raise ValueError(f"world must be a whole number from 0 to {self.worlds - 1:,}")
        return jnp.vectorize(one, signature="(d),()->()")(
            checks.sets(mask, self.d), jnp.asarray(world)
        )

    def in_each_world(self, mask: Array) -> Array:
        """Returns what sets, bool[..., d], earn in every world, float[..., worlds]."""
        return for_each_set(Influence._in_each_world, self, checks.sets(mask, self.d))

    def _in_each_world(self, mask: Array) -> Array:
        reached = union(self._reach, mask)
        return weigh_worlds(reached, self.weights)[: self.worlds] + self._saved(mask)

    def mean_gains(self, order: Array) -> LocalGains:
        return MeanGains(self._reach, self.weights / self.worlds, self.costs, order)

    def local_gains(self, order: Array) -> LocalGains:
        return CoinGains(self._reach, self.weights / self.worlds, self.costs, order)

    def upper_bound(self) -> Array:
        return jnp.sum(self.weights) + jnp.sum(self.costs)

    def project(self) -> Self:
        return self._replace(weights=jnp.maximum(self.weights, 0), costs=jnp.maximum(self.costs, 0))

    def numbers_touched(self) -> int:
        return self._numbers_within(self.d)

    def _numbers_within(self, most_items: int) -> int:
        return most_items * self.d * self._reach.shape[-2]  # Each member has a row of the closure.

    def _closed_flip_gains(self, mask: Array) -> Array:
        def add(item: Array, reached: tuple[Array, Array]) -> tuple[Array, Array]:
            once, twice = reached
            row = jnp.where(mask[item], look_up(reach, item), 0)
            return once | row, twice | (once & row)

        def gain(each: tuple[Array, Array]) -> Array:
            row, is_member = each
            by_others = jnp.where(is_member, twice, once)
            return jnp.sum(self.weights * count_worlds(row & ~by_others)) / self.worlds

        reach = jnp.asarray(self._reach)
        once, twice = jax.lax.fori_loop(0, self.d, add, (jnp.zeros_like(reach[0]),) * 2)
        return jnp.where(mask, -1, 1) * (jax.lax.map(gain, (reach, mask)) - self.costs)

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor, costs=self.costs * factor)

    def _reordered(self, order: Array) -> Self:
        weights, costs = jnp.asarray(self.weights)[order], jnp.asarray(self.costs)[order]
        reach = jnp.asarray(self._reach)[order][..., order]
        return self._replace(_reach=reach, weights=weights, costs=costs, _source=None)

    def _arguments(self) -> dict[str, Any]:
        if self._source is None:
            return super()._arguments()
        chances, directed, seed = self._source
        drawn_from = {"adjacency": [chances.indptr, chances.indices], "chance": chances.data}
        return drawn_from | {"directed": directed, "seed": seed} | super()._arguments()

    def _contents(self) -> list[Any]:
        reach = hashlib.sha256(np.ascontiguousarray(self._reach, "<u4").data).hexdigest()
        return [self.worlds, reach, self.weights, self.costs]


def _checked_worlds(worlds: Any, d: int) -> int:
    worlds = checks.count("worlds", worlds)
    most = min(MAX_NODES_BY_WORLDS // d, MAX_PAIRS_BY_WORLDS // d**2) // WORD * WORD
    if worlds > most:
        advice = f"use at most {most:,} worlds" if most else "the graph has too many nodes"
        raise ValueError(
            f"{d:,} nodes with {worlds:,} worlds are past the limit, which is 2^24 for nodes × "
            f"worlds and 2^31 for nodes² × worlds, in multiples of {WORD} worlds: {advice}"
        )
    return worlds


class _Gains(LocalGains):
    """An influence function's gains.

    Taking an item gains what it reaches and X misses. Y can lose that only if no later item reaches
    it either.

    Args:
        reach: uint32[d, words, d], what each item reaches.
        weights: float[d], what reaching a node in one world adds to f.
        costs: float[d].
        order: int[d], the items in the order met.
    """

    def __init__(self, reach: Any, weights: Any, costs: Any, order: Any) -> None:
        self.reach, self.weights, self.costs = map(jnp.asarray, (reach, weights, costs))
        self.position = jnp.argsort(order)

        def add(later: Array, item: Array) -> tuple[Array, Array]:
            return later | look_up(self.reach, item), later

        nothing = jnp.zeros_like(self.reach[0])
        _, self.later = jax.lax.scan(add, nothing, jnp.asarray(order), reverse=True)

    def missed(self, memo: Array, reached: Array) -> Array:
        """Returns in how many of these worlds X misses each node, float[d]."""
        raise NotImplementedError

    def gains(self, memo: Array, item: Array) -> tuple[Array, Array]:
        own, cost = look_up(self.reach, item), look_up(self.costs, item)
        at_stake = own & ~look_up(self.later, look_up(self.position, item))
        gained, lost = (jnp.sum(self.weights * self.missed(memo, x)) for x in (own, at_stake))
        return gained - cost, cost - lost


class CoinGains(_Gains):
    """Influence's gains when items are taken or left. The memo is what X reaches, as bits."""

    def start(self) -> Array:
        return jnp.zeros_like(self.reach[0])

    def missed(self, memo: Array, reached: Array) -> Array:
        return count_worlds(reached & ~memo)

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        return memo | jnp.where(p > 0.5, look_up(self.reach, item), 0)


class MeanGains(_Gains):
    """Influence's mean gains. The memo is the chance that X misses each node in each world."""

    def start(self) -> Array:
        return jnp.ones((*self.reach.shape[1:], WORD))

    def missed(self, memo: Array, reached: Array) -> Array:
        return (unpacked(reached) * memo).sum(axis=0).sum(axis=1)

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        return memo * (1 - p * unpacked(look_up(self.reach, item)))
