"""Where a `Problem` pickled by release 0.2 looks for its noise."""

from jaxdg._src.noises.built_in import Bernoulli, ClippedGaussian, Gaussian, Uniform

__all__ = ["Bernoulli", "ClippedGaussian", "Gaussian", "Uniform"]
