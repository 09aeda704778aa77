"""What a stage's file was made with, so that the next stage can refuse another's."""

import json
from pathlib import Path

from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.errors import InputError

STAMP = "stage_settings"


def stamp(settings: Analysis, stage: str, **more: object) -> str:
    return json.dumps(settings.model_dump(mode="json", include=STAGE_KEYS[stage]) | more)


def check_stamp(path: Path, recorded: object, wanted: str) -> None:
    """Refuse a file unless what it records agrees with all that is wanted."""
    mend = "Delete it and run the workflow again."
    if recorded is None:
        raise InputError(f"{path} does not record the settings that made it. {mend}")
    found = json.loads(str(recorded))
    for key, value in json.loads(wanted).items():
        if found.get(key) != value:
            raise InputError(
                f"{path} was made with {key}: {json.dumps(found.get(key))}, but "
                f"{json.dumps(value)} is asked for. {mend}"
            )
