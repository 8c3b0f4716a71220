"""A function, its noise, its bound and its optimum."""

from jaxdg._src.problems import rewards as rewards  # Teaches `base.code` about noises.
