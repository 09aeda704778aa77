"""The choice between the dense solver and Vecchia's, which alone needs a compiler."""

from typing import TYPE_CHECKING, TypeAlias

from crugp.covariance.parameters import Named
from crugp.inference.dense import DenseFactor, DenseLikelihood
from crugp.inference.problem import Model, Observations

if TYPE_CHECKING:
    from crugp.inference.vecchia.factor import VecchiaFactor
    from crugp.inference.vecchia.likelihood import VecchiaLikelihood

Likelihood: TypeAlias = "DenseLikelihood | VecchiaLikelihood"
Factor: TypeAlias = "DenseFactor | VecchiaFactor"


def likelihood_of(model: Model, data: Observations, restricted: bool = False) -> Likelihood:
    if not model.uses_vecchia(data.sites):
        return DenseLikelihood(model, data, restricted)
    from crugp.inference.vecchia.likelihood import VecchiaLikelihood

    return VecchiaLikelihood(model, data, restricted)


def factor_of(model: Model, data: Observations, parameters: Named) -> Factor:
    if not model.uses_vecchia(data.sites):
        return DenseFactor(model, data, parameters)
    from crugp.inference.vecchia.factor import VecchiaFactor

    return VecchiaFactor(model, data, parameters)
