"""`jax.jit` with the compiler options that suit jaxdg, and with a cache on disk."""

import contextlib
import functools
import gc
import pickle
import re
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np
from jax.experimental import serialize_executable

from jaxdg._src.base import machine, waiting
from jaxdg._src.xla import cache, mappings

_CALLBACK = re.compile(r"custom_call @\w*callback")  # It holds an address in this process.
_FEW_NUMBERS = 1e7  # Unoptimised code gets through them in a tenth of a second or less.

with jax.core.eval_context():
    _NO_TRANSFORMATION = jax.extend.core.get_opaque_trace_state()


@jax.tree_util.register_static
class _Settings:
    """Stands for JAX's settings in force."""


@jax.jit
def _current_settings() -> _Settings:
    """Gives a new object just when JAX would trace anew: as settings change or caches clear."""
    return _Settings()


class _Program(NamedTuple):
    """Maps the arguments' leaves to the result's."""

    compiled: jax.stages.Compiled
    result_layout: Any


class _Slot:
    """A place for one program. Threads that need the same one compile it once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: _Program | None = None


class _CachedJit:
    """A function that `cached_jit` has wrapped."""

    def __init__(self, fn: Callable[..., Any], places: tuple[int, ...]) -> None:
        functools.update_wrapper(self, fn)
        fn = _with_whole_products(fn)
        self._fn, self._places, self._plain = fn, places, jax.jit(fn, static_argnums=places)
        self._known = weakref.WeakKeyDictionary[_Settings, dict[Any, _Slot]]()

    def __call__(self, *arguments: Any, skip_optimisation: bool = False) -> Any:
        return self._bound(arguments, skip_optimisation)()

    def timed(self, *arguments: Any, skip_optimisation: bool = False) -> tuple[Any, float]:
        """Waits for a call's result, and returns it with its seconds, without any compiling."""
        call, began = self._bound(arguments, skip_optimisation), time.perf_counter()
        return jax.block_until_ready(call()), time.perf_counter() - began

    def count_programs(self) -> int:
        """Returns how many programs it holds."""
        return sum(map(len, self._known.values()))

    def bytes_for(self, *arguments: Any) -> int | None:
        """Returns the memory that the compiler sets aside for a call, if it says."""
        program, _ = self._compiled(arguments, skip_optimisation=False)
        found = program and program.compiled.memory_analysis()
        return found and sum(
            getattr(found, f"{x}_size_in_bytes") for x in ("argument", "output", "temp")
        )

    def _bound(self, arguments: tuple[Any, ...], skip_optimisation: bool) -> Callable[[], Any]:
        """Compiles the program for some arguments if need be, and returns the call to make."""
        program, leaves = self._compiled(arguments, skip_optimisation)
        if program is None:
            return functools.partial(self._plain, *arguments)
        return lambda: program.result_layout.unflatten(program.compiled(*leaves))

    def _compiled(
        self, arguments: tuple[Any, ...], skip_optimisation: bool
    ) -> tuple[Any, list[Any]]:
        """Returns the program for some arguments, or None to leave it to JAX, and the leaves."""
        if is_transforming() or _is_debugging():
            return None, []
        static = tuple((k, arguments[k]) for k in self._places)
        traced = [x for k, x in enumerate(arguments) if k not in self._places]
        (leaves, layout), device = jax.tree.flatten(traced), machine.default_device()
        if any(_is_elsewhere(leaf, device) for leaf in leaves):
            return None, []
        signature = layout, static, tuple(map(_type_of, leaves)), device, skip_optimisation
        slot = self._known.setdefault(_current_settings(), {}).setdefault(signature, _Slot())
        with slot.lock:
            if slot.program is None:
                mappings.make_room()
                options = _compiler_options(device.platform, skip_optimisation)
                slot.program = _program(self._fn, static, layout, leaves, device, options)
            return slot.program, leaves


def cached_jit(fn: Callable[..., Any], static_argnums: int | Sequence[int] = ()) -> _CachedJit:
    """Is `jax.jit` for positional arguments. Under a transformation it is no more than that.

    On CPU, a call with `skip_optimisation=True` compiles in under half the time, and runs six
    times slower.
    """
    places = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)
    return _CachedJit(fn, places)


def _with_whole_products(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a function's float32 matrix products keep all their digits, unless the user has chosen.

    A GPU would keep about three. The optimum is worked out on the CPU, so for a user's float32
    function the difference would count as regret.
    """

    @functools.wraps(fn)
    def wrapped(*arguments: Any) -> Any:
        config: Any = jax.config
        if machine.default_platform() == "cpu" or config.jax_default_matmul_precision is not None:
            return fn(*arguments)
        with jax.default_matmul_precision("highest"):
            return fn(*arguments)

    return wrapped


def is_little(numbers: float) -> bool:
    """Tells whether work that touches so many numbers takes less time than optimising its code."""
    return numbers <= _FEW_NUMBERS


def is_transforming() -> bool:
    """Tells whether the caller is inside `jit`, `vmap`, `grad` or another transformation."""
    return bool(jax.extend.core.get_opaque_trace_state() != _NO_TRANSFORMATION)


def form_of(tree: Any) -> Any:
    """Returns a pytree's structure and types. Arguments of one form share a compiled program."""
    leaves, layout = jax.tree.flatten(tree)
    return layout, *map(_type_of, leaves)


def _type_of(leaf: Any) -> Any:
    """Returns all that a program needs to know of an argument's leaf."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):  # JAX is slow on those.
        return leaf.shape, leaf.dtype, False
    found = jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def _is_debugging() -> bool:
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def _is_elsewhere(leaf: Any, device: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {device}


def _compiler_options(platform: str, skip_optimisation: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # XLA's default of 256 bits leaves half of AVX-512's width unused.
    chosen: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__[:2] == (0, 10):
        # XLA's older code generator compiles the engines in half the time, and they run faster
        # too. So do their many short sums without the library for long ones.
        chosen |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
    if skip_optimisation:
        chosen["xla_backend_optimization_level"] = 0
    return chosen


def _program(
    fn: Any, static: Any, layout: Any, leaves: list[Any], device: Any, options: dict[str, Any]
) -> _Program:
    """Loads a program if it is on disk, and otherwise compiles it and puts it there."""
    is_kept = cache.folder() is not None
    # A program that comes from JAX's own cache is stored without its machine code. With a new name
    # it is never found there.
    suffix = f"_{uuid.uuid4().hex}" if is_kept else ""
    with waiting.compiling(), _garbage_left_alone():
        traced, result_layout = _trace(fn, static, layout, leaves, options, suffix)
        lowered, key = traced.lower(), None
        if is_kept and not _CALLBACK.search(text := lowered.as_text().replace(suffix, "")):
            # The text does not tell a random key from its bits, nor a weak type from a strong one.
            text += repr((traced.jaxpr.in_avals, traced.jaxpr.out_avals))
            key = cache.key_of(lowered, text, device, options)
        compiled = (key and _load(key, device)) or _saved(key, lowered.compile())
        return _Program(compiled, result_layout)


@contextlib.contextmanager
def _garbage_left_alone() -> Iterator[None]:
    """Pauses Python's collector of cycles, which would take a sixth of the time of tracing."""
    if not gc.isenabled():  # Whoever has paused it, another thread perhaps, will start it again.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _trace(
    fn: Any, static: Any, layout: Any, leaves: list[Any], options: dict[str, Any], suffix: str
) -> tuple[jax.stages.Traced, Any]:
    result_layout = None

    def on_leaves(*leaves: Any) -> list[Any]:
        nonlocal result_layout
        arguments = layout.unflatten(leaves)
        for place, value in sorted(static, key=lambda pair: pair[0]):
            arguments.insert(place, value)
        results, result_layout = jax.tree.flatten(fn(*arguments))
        return results

    on_leaves.__name__ = on_leaves.__qualname__ = fn.__name__ + suffix
    # Without its unused arguments, a program's text would not say which ones it reads.
    jitted = jax.jit(on_leaves, keep_unused=True, compiler_options=options or None)
    return jitted.trace(*leaves), result_layout


def _saved(key: str | None, compiled: jax.stages.Compiled) -> jax.stages.Compiled:
    # JAX cannot store every program on every device.
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        if key:
            cache.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


def _load(key: str, device: Any) -> jax.stages.Compiled | None:
    if (entry := cache.read(key)) is None:
        return None
    try:
        place = {"backend": device.client, "execution_devices": [device]}
        return serialize_executable.deserialize_and_load(*pickle.loads(entry), **place)
    except Exception:  # Whatever is wrong with the entry, compiling again replaces it.
        return None
