"""Functions made from others: sums, multiples and reorderings."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.functions.base import SetFunction


class Sum(SetFunction):
    """A non-negative combination of functions, as `f + g` and `2 * f` give."""

    def __init__(self, parts: tuple[SetFunction, ...], weights: Any) -> None:
        self.d, self.parts, self.weights = parts[0].d, parts, weights
        self._labels = next((part._labels for part in parts if part._labels), None)

    def _combine(self, terms: list[Any]) -> Any:
        return sum(self.weights[k] * term for k, term in enumerate(terms))

    def value(self, mask: Array) -> Array:
        return self._combine([part(mask) for part in self.parts])

    def mean(self, x: Array) -> Array:
        return self._combine([part.mean(x) for part in self.parts])

    def _table(self) -> Array:
        return self._combine([part._table() for part in self.parts])

    @property
    def _has_closed_mean(self) -> bool:
        return all(part._has_closed_mean for part in self.parts)

    @property
    def _known_submodular(self) -> bool:
        return all(part._known_submodular for part in self.parts)

    @property
    def _holds_code(self) -> bool:
        return any(part._holds_code for part in self.parts)

    @property
    def _work(self) -> int:
        return sum(part._work for part in self.parts)

    def _maximiser(self) -> Array | None:
        return self.parts[0]._maximiser() if len(self.parts) == 1 else None

    def _hardest_blocks(self) -> tuple[Array, Array, Array] | None:
        if len(self.parts) > 1 or (blocks := self.parts[0]._hardest_blocks()) is None:
            return None
        return blocks[0], self.weights[0] * blocks[1], self.weights[0] * blocks[2]

    def _upper_bound(self) -> Array | None:
        bounds = [part._upper_bound() for part in self.parts]
        return None if any(bound is None for bound in bounds) else self._combine(bounds)

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor)

    def _reordered(self, order: Array) -> Self:
        return self._replace(parts=tuple(part._reordered(order) for part in self.parts))

    def _project(self) -> Self:
        parts = tuple(part._project() for part in self.parts)
        return self._replace(parts=parts, weights=jnp.maximum(self.weights, 0))


class Reordered(SetFunction):
    """A function whose item k is another's item order[k]."""

    def __init__(self, inner: SetFunction, order: Array) -> None:
        self.d, self.inner, self.position = inner.d, inner, jnp.argsort(order)

    def value(self, mask: Array) -> Array:
        return self.inner(mask[self.position])

    def mean(self, x: Array) -> Array:
        return self.inner.mean(jnp.asarray(x)[self.position])

    @property
    def _has_closed_mean(self) -> bool:
        return self.inner._has_closed_mean

    @property
    def _known_submodular(self) -> bool:
        return self.inner._known_submodular

    @property
    def _holds_code(self) -> bool:
        return self.inner._holds_code

    @property
    def _work(self) -> int:
        return self.d + self.inner._work

    def _maximiser(self) -> Array | None:
        best = self.inner._maximiser()
        return None if best is None else best[jnp.argsort(self.position)]

    def _upper_bound(self) -> Array | None:
        return self.inner._upper_bound()

    def _project(self) -> Self:
        return self._replace(inner=self.inner._project())
