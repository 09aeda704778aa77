"""One method fitted to every step of an analysis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from crugp.execution.blocks import Arrays
from crugp.inference.hmc.posterior import Chain
from crugp.model.geometry import Index
from crugp.steps.fits import StepFit
from crugp.steps.predictors import KrigingPredictor, SampledPredictor, StepPredictor
from crugp.steps.setup import Setup

# Each method's setup, with the predict stage's summary of its steps.
Summaries = list[tuple[Setup, Arrays]]


@dataclass(frozen=True)
class Reconstruction:
    """A method's setup and fits, ready to predict.

    Attributes
    ----------
    fits
        Each step's kriging parameters. HMC has those of the kriging that it started from.
    chains
        HMC's chains, by the index of each fitted step as text. Kriging has None.
    """

    setup: Setup
    fits: list[StepFit]
    chains: Mapping[str, Sequence[Chain]] | None = None

    def predictors(self, chosen: Index | None = None) -> Iterator[StepPredictor]:
        """Yield the predictor of each step, or each `chosen` one.

        That of a step without a fit can give only its summary.
        """
        settings = self.setup.settings
        for step in self.setup.steps(chosen):
            fit = self.fits[step.index]
            model = self.setup.model_after(fit, step.index)
            in_time = self.setup.in_time(step.index)
            if self.chains is None or fit.status:
                yield KrigingPredictor(step, model, fit, settings, in_time=in_time)
            else:
                chains = self.chains[str(step.index)]
                yield SampledPredictor(step, model, fit, settings, chains, in_time=in_time)
