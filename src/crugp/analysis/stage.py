"""What is declared about a stage, and the tasks that follow from it.

Snakemake imports this to plan a run, so it must load none of the numerical libraries.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from crugp.config.analysis import KRIGING_OF, STAGE_KEYS, Analysis
from crugp.config.keys import Decides

Condition = Callable[[Analysis], bool]


class DataSize(NamedTuple):
    """How many `places` the observations have, and the `most_values` in any one field.

    Both are 0 until the data are prepared.
    """

    places: int = 0
    most_values: int = 0


class Workload(NamedTuple):
    """What decides how many threads a job of the workflow can keep busy.

    Attributes
    ----------
    cores
        The analysis's share of the run's cores, or None on a cluster that sets no limit.
    """

    settings: Analysis
    method: str | None
    size: DataSize
    cores: int | None


def always(settings: Analysis) -> bool:
    """The condition that every analysis meets."""
    return True


def keys_deciding(stage: Decides) -> Callable[[Analysis], Analysis]:
    """For a stage's `settings`: keep the keys that matter up to this stage, and reset the rest."""
    return lambda settings: settings.only(STAGE_KEYS[stage])


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """One stage of an analysis. In the names of files, `{method}` stands for the method.

    Attributes
    ----------
    name
        The name of its rule in the workflow.
    log
        The name of its log and its receipt, which is also what a terminal calls its job.
    module
        Its module in `analysis/stages/`.
    settings
        Gives the settings that the stage sees. It is run again only when these change.
    applies
        Whether an analysis has this stage at all.
    methods
        The methods that each have a task of this stage. Without any, there is one task in all.
    needs
        The stages whose results it may ask for.
    reruns
        The stages that it runs again on other data, and whose code is therefore its own too.
    reads
        Gives the user's files that it reads.
    result_file
        Where the workflow keeps its result for later stages. A name outside `work/` is one that
        it `writes`, and its module's `load` reads.
    writes
        The user's results that it always writes.
    may_write
        Those that it writes only if their condition holds and the data allow.
    threads
        Gives the number of threads for its job in the workflow.
    priority
        Of the jobs that are ready, those with a higher one start first.
    """

    name: str
    log: str
    module: str
    settings: Callable[[Analysis], Analysis]
    applies: Condition = always
    methods: tuple[str, ...] = ()
    needs: tuple["Stage", ...] = ()
    reruns: tuple["Stage", ...] = ()
    reads: Callable[[Analysis], list[Path]] = lambda settings: []
    result_file: str | None = None
    writes: tuple[str, ...] = ()
    may_write: Mapping[str, Condition] = field(default_factory=dict)
    threads: Callable[[Workload], int] = lambda workload: 1
    priority: int = 0

    # By name, so that a copied or pickled pipeline still finds its results.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stage) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def module_name(self) -> str:
        """The full name of its module."""
        return f"crugp.analysis.stages.{self.module}"

    def tasks(self, settings: Analysis, method: str | None = None) -> list["Task"]:
        """This stage's tasks that serve one `method`, or else all the analysis's methods."""
        if not self.applies(settings):
            return []
        if not self.methods:
            return [Task(self)]
        wanted = [method] if method else settings.chosen_methods
        # A sampler has no task in a stage that only kriging has, and takes that of its kriging.
        serving = (name if name in self.methods else KRIGING_OF[name] for name in wanted)
        return [Task(self, name) for name in dict.fromkeys(serving) if name in self.methods]


class Task(NamedTuple):
    """A stage, and the method that it is run for if it has `methods`."""

    stage: Stage
    method: str | None = None

    def named(self, pattern: str) -> str:
        """One of the stage's names, with the method filled in."""
        return pattern.format(method=self.method)

    def needs(self, settings: Analysis) -> list["Task"]:
        """The tasks whose results this one may ask for."""
        return [task for stage in self.stage.needs for task in stage.tasks(settings, self.method)]

    def outputs(self, settings: Analysis) -> list[str]:
        """The names of the user's results that this task can write under these settings."""
        optional = [name for name, applies in self.stage.may_write.items() if applies(settings)]
        return [self.named(name) for name in (*self.stage.writes, *optional)]
