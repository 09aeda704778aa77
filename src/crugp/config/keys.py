"""Which stage of an analysis each key first matters to."""

from enum import IntEnum

from pydantic import BaseModel


class Stage(IntEnum):
    """Mark a field with one. An unmarked key counts from the first, so that none is ever lost."""

    PREPARE = 0
    LEARN = 1
    FIT = 2
    SAMPLE = 3
    PREDICT = 4
    # It chooses jobs, and changes none.
    CHOOSE = 5


def keys_through(model: type[BaseModel], stage: Stage) -> set[str]:
    """The keys that decide a stage's result: its own, and those of the stages before."""
    return {
        key
        for key, field in model.model_fields.items()
        if not any(isinstance(mark, Stage) and mark > stage for mark in field.metadata)
    }
