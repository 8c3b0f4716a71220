"""Which engine runs a cell."""

import warnings

from jaxdg._src.base import checks
from jaxdg._src.base.names import ENGINES as NAMES
from jaxdg._src.base.precision import is_traced
from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines.batch import Batch, seconds_for_rounds
from jaxdg._src.engines.batch_chunks import CHUNK
from jaxdg._src.engines.interface import READ_LESS, Engine
from jaxdg._src.engines.leap.engine import Leap, seconds_for_laws
from jaxdg._src.engines.leap.laws import estimates_variance
from jaxdg._src.engines.leap.tolerances import SHORT_RUN
from jaxdg._src.engines.step import Step
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.smoothness.proof import FIRST_BLOCKS

ENGINES = {engine.name: engine for engine in (Leap(), Batch(), Step())}  # The fastest first.
# The most seconds for an exact run, so that the default 1,024 seeds take a minute or two. It is for
# one run, as a cell's engine must not depend on how many seeds are asked for.
_AFFORDABLE = 0.125
_FEW_FUNCTIONS = 4  # With no more in a chunk, `batch` is the quicker of the exact engines.


def choose_engine(name: str, cell: Cell) -> Engine:
    """Resolves "auto", and refuses an engine that cannot run the cell.

    Of the instance it reads only facts and shapes, so it is the same for all of a stack.
    """
    if checks.one_of("engine", name, NAMES) == "auto":
        engine = _automatic(cell)
        if cell.facts.quantities_need_rounds:
            warnings.warn(
                f"{type(cell.policy).__name__} must be played round by round, for the sake of its "
                f"read_quantities: to keep the fast engines, {READ_LESS}",
                stacklevel=3,
            )
    elif obstacle := (engine := ENGINES[name]).obstacle(cell):
        raise ValueError(f"engine {name!r} {obstacle}")
    if engine.plays_rules and cell.rule.has_own_progress:
        warnings.warn(
            f"{type(cell.rule_policy).__name__}.read_progress is never called on engine "
            f"{engine.name!r}, which reports the rule's own τ and p: to have it called, use engine "
            "'step'",
            stacklevel=3,
        )
    return engine


def _automatic(cell: Cell) -> Engine:
    """Returns the fastest engine that is accurate for a cell."""
    fastest = next(x for x in ENGINES.values() if x.obstacle(cell) is None)
    if fastest == Step() or is_traced(cell.horizon):  # A traced horizon is taken to be long.
        return fastest
    # `batch` plays a chunk on every function that it meets, so many of them make `step` quicker.
    is_quicker = Step().seconds(cell) < min(Batch().seconds(cell), _AFFORDABLE)
    is_crowded = cell.instance.functions_within(4 * CHUNK, cell.horizon) > _FEW_FUNCTIONS
    exact = Step() if is_crowded and is_quicker else Batch()
    if fastest != Leap():
        return exact
    exact_seconds = seconds_for_rounds(cell, cell.horizon)
    is_in_doubt = cell.proved().rule_shape.smooth_from > FIRST_BLOCKS or estimates_variance(cell)
    if cell.horizon < SHORT_RUN or (is_in_doubt and exact_seconds <= _AFFORDABLE):
        return exact
    # Leap may have to enumerate every prefix, or go through many phases, which can take longer
    # than real blocks.
    may_be_slow = cell.instance.changes or (
        cell.d > WORD and not cell.instance.facts.has_closed_mean
    )
    return exact if may_be_slow and exact_seconds < seconds_for_laws(cell) else Leap()
