"""Gradient-bridged posteriors for any model with an optimisation problem inside its likelihood.

A :class:`Model` has parameters β and a latent z that should minimise a loss h. Its posterior is

    prior(β) · g(y; β, z) · exp(−λ ‖∇_z h(β, z; y)‖²)

and :func:`sample` draws from it.
"""

from gbalign.engine._density import log_density
from gbalign.engine._diagnostics import diagnose
from gbalign.engine._evidence import BayesFactor, bayes_factor
from gbalign.engine._model import Model, Point
from gbalign.engine._numpyro import bridged_latent, shrinkage_kernel
from gbalign.engine._results import posterior_tree
from gbalign.engine._sampler import Draws, Request, Sampler
from gbalign.engine._sampling import sample, sample_density, sample_prior

__all__ = [
    "BayesFactor",
    "Draws",
    "Model",
    "Point",
    "Request",
    "Sampler",
    "bayes_factor",
    "bridged_latent",
    "diagnose",
    "log_density",
    "posterior_tree",
    "sample",
    "sample_density",
    "sample_prior",
    "shrinkage_kernel",
]
