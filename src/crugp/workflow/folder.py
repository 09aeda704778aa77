"""An analysis's folder of results: where each task's files lie, and what they are made from.

Snakemake imports this to plan a run, so it must load none of the numerical libraries.
"""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path

from crugp.analysis.paths import check_nothing_is_lost
from crugp.analysis.sequence import STAGES, input_files
from crugp.analysis.stage import DataSize, Task
from crugp.config.analysis import Analysis
from crugp.data.fetch.checksums import content_digest
from crugp.execution.code import code_hash
from crugp.workflow.receipts import MadeFrom, receipt_beside, why_out_of_date

# The prepare job notes the size of the data here, by which later jobs ask for threads.
SIZE_NOTE = "work/size.json"


@dataclass
class ResultsFolder:
    """`results/<name>/`, as these `settings` should fill it."""

    name: str
    settings: Analysis
    # Each input is hashed once in a process, however many tasks depend on it.
    _made_from: dict[Task, MadeFrom] = field(default_factory=dict, init=False)
    _is_checked: bool = field(default=False, init=False)

    @property
    def path(self) -> Path:
        """The folder itself."""
        return Path("results", self.name)

    def receipt(self, task: Task) -> Path:
        """The file that vouches for a task's results."""
        return Path(receipt_beside(f"{self.path}/logs/{task.named(task.stage.log)}.log"))

    def made_from(self, task: Task) -> MadeFrom:
        """All that decides a task's files: its keys, input files and code, and earlier stages."""
        if task not in self._made_from:
            stage = task.stage
            settings = stage.settings(self.settings)
            modules = (each.module_name for each in (stage, *stage.reruns))
            earlier = [self.made_from(needed) for needed in task.needs(self.settings)]
            self._made_from[task] = settings.model_dump(mode="json") | {
                "method": task.method,
                "input files": content_digest(stage.reads(settings)),
                "code": code_hash(*modules),
                "earlier stages": hashlib.sha256(json.dumps(earlier).encode()).hexdigest(),
            }
        return self._made_from[task]

    def why_out_of_date(self, task: Task) -> str | None:
        """Say why a task's files are not the ones asked for, or give None if they are."""
        return why_out_of_date(self.receipt(task), self.made_from(task))

    def data_size(self) -> DataSize:
        """What the prepare job noted, if it has run."""
        try:
            return DataSize(**json.loads((self.path / SIZE_NOTE).read_bytes()))
        except (OSError, ValueError, TypeError):
            return DataSize()

    def check_paths(self) -> None:
        """Refuse an input that is missing, or that lies where a result would be put or removed."""
        if self._is_checked:
            return
        outputs = {}
        for stage in STAGES:
            for method in stage.methods or (None,):
                for pattern in (*stage.writes, *stage.may_write):
                    name = Task(stage, method).named(pattern)
                    outputs[f"the result {name}"] = self.path / name
        mend = f"Copy it out of {self.path}, or give the analysis another name."
        check_nothing_is_lost(outputs, input_files(self.settings), mend)
        self._is_checked = True
