"""Gaussian process regression with location errors, on arrays, in any dimension or on the sphere.

>>> from crugp import gp
>>> data = gp.Observations(gp.Sites.in_plane([0.0, 1.0], variance=0.1), [1.0, 3.0])
>>> model = gp.Model(gp.SquaredExponential())
>>> gp.Kriging(model, data, gp.Parameters(1.0, 0.5, 0.1)).predict([0.5]).estimate.round(6)
array([2.])
"""

from typing import TYPE_CHECKING, Any

from crugp.covariance.anisotropic import Anisotropic
from crugp.covariance.parameters import Parameter, Parameters
from crugp.covariance.terms import Term
from crugp.inference.fitting import fit_parameters
from crugp.inference.godambe import score_moments
from crugp.inference.hmc.diagnostics import diagnose, identification_warning
from crugp.inference.hmc.posterior import Posterior
from crugp.inference.kriging import Kriging
from crugp.inference.linear_error import induced_covariance, kile_error, kriging_weights, linear_mse
from crugp.inference.problem import Model, Observations
from crugp.model.kernels import Exponential, Kernel, Matern32, Matern52, SquaredExponential
from crugp.model.sites import Sites

if TYPE_CHECKING:
    from crugp.inference.hmc.sampler import sample_chain

__all__ = [
    "Anisotropic",
    "Exponential",
    "Kernel",
    "Kriging",
    "Matern32",
    "Matern52",
    "Model",
    "Observations",
    "Parameter",
    "Parameters",
    "Posterior",
    "Sites",
    "SquaredExponential",
    "Term",
    "diagnose",
    "fit_parameters",
    "identification_warning",
    "induced_covariance",
    "kile_error",
    "kriging_weights",
    "linear_mse",
    "sample_chain",
    "score_moments",
]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    """Import the sampler on first use, so that kriging never waits for JAX."""
    if name != "sample_chain":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from crugp.inference.hmc.sampler import sample_chain

    return sample_chain
