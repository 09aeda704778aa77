"""The choice between the dense solver and Vecchia's, which alone needs a compiler."""

from typing import TYPE_CHECKING, TypeAlias

from crugp.inference.dense import DenseFactor, DenseLikelihood
from crugp.inference.problem import Model, Observations, Parameters

if TYPE_CHECKING:
    from crugp.inference.vecchia.factor import VecchiaFactor
    from crugp.inference.vecchia.likelihood import VecchiaLikelihood

Likelihood: TypeAlias = "DenseLikelihood | VecchiaLikelihood"
Factor: TypeAlias = "DenseFactor | VecchiaFactor"


def likelihood_of(model: Model, data: Observations) -> Likelihood:
    if not model.uses_vecchia(len(data)):
        return DenseLikelihood(model, data)
    from crugp.inference.vecchia.likelihood import VecchiaLikelihood

    return VecchiaLikelihood(model, data)


def factor_of(model: Model, data: Observations, parameters: Parameters) -> Factor:
    if not model.uses_vecchia(len(data)):
        return DenseFactor(model, data, parameters)
    from crugp.inference.vecchia.factor import VecchiaFactor

    return VecchiaFactor(model, data, parameters)
