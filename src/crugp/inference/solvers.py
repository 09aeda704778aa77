"""The choice between the dense solver and Vecchia's.

Vecchia's is imported only when it is chosen, since it alone needs Numba.
"""

from crugp.covariance.parameters import Named
from crugp.inference.dense import DenseFactor, DenseLikelihood
from crugp.inference.interfaces import Factor, Likelihood
from crugp.inference.problem import Model, Observations


def likelihood_of(model: Model, data: Observations, restricted: bool = False) -> Likelihood:
    """Return the likelihood of one field, with the trend integrated out if `restricted`."""
    if not model.uses_vecchia(data.sites):
        return DenseLikelihood(model, data, restricted)
    from crugp.inference.vecchia.likelihood import VecchiaLikelihood

    return VecchiaLikelihood(model, data, restricted)


def factor_of(model: Model, data: Observations, parameters: Named) -> Factor:
    """Return the values' covariance at these parameters, ready to solve with."""
    if not model.uses_vecchia(data.sites):
        return DenseFactor(model, data, parameters)
    from crugp.inference.vecchia.factor import VecchiaFactor

    return VecchiaFactor(model, data, parameters)
