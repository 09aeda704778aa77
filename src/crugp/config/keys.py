"""The marks on each key: the first stage that it decides, and its topic in the help."""

from enum import Enum, IntEnum

from pydantic import BaseModel
from pydantic.fields import FieldInfo


class Decides(IntEnum):
    """The first stage that a key matters to. An unmarked key counts from the very first."""

    PREPARE = 0
    LEARN = 1
    FIT = 2
    SAMPLE = 3
    PREDICT = 4
    # The key chooses which jobs run, and changes no method's map.
    CHOOSE = 5


class Topic(Enum):
    """The heading under which `--help` lists a key's flag."""

    READING = "what to read"
    PERIODS = "which periods, and anomalies"
    PLACES = "where to map"
    ERRORS = "the values' errors"
    MODEL = "the model"
    LEARNING = "a learned covariance"
    FITTING = "fitting"
    SAMPLING = "HMC"
    RESULTS = "what the results hold"
    SKILL = "testing skill"


def keys_through(model: type[BaseModel], stage: Decides) -> set[str]:
    """The keys that decide a stage's result: its own, and those of the stages before."""
    return {
        key
        for key, field in model.model_fields.items()
        if not any(isinstance(mark, Decides) and mark > stage for mark in field.metadata)
    }


def topic_of(field: FieldInfo) -> Topic:
    """The topic that a key is marked with. Every key must have one."""
    (topic,) = (mark for mark in field.metadata if isinstance(mark, Topic))
    return topic
