"""Where `crugp interpolate` puts each result, and the check that none destroys another file."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from crugp.analysis.paths import FileKey, check_nothing_is_lost, file_key
from crugp.analysis.pipeline import Store
from crugp.analysis.sequence import PREDICT, STAGES, input_files
from crugp.analysis.stage import Stage
from crugp.config.analysis import METHODS, Analysis
from crugp.errors import InputError
from crugp.files import check_writable
from crugp.output.ownership import is_our_result

_MEND = "Choose another output."
_ONLY_IN_THE_WORKFLOW = ("observations.nc", "differences.nc", "figures/data.png", "report.html")


@dataclass
class OutputFiles(Store):
    """The command's store. Work in progress stays in memory.

    Attributes
    ----------
    output
        The file that the user asked for.
    netcdf
        Where the maps are written: `output`, or a scratch file to export it from.
    covariance, tables, figure
        The side outputs, if they are wanted. `tables` is a folder.
    """

    settings: Analysis
    output: Path
    netcdf: Path
    covariance: Path | None
    tables: Path | None
    figure: Path | None

    def path(self, name: str) -> Path | None:
        if name.removesuffix(".nc") in METHODS:
            return self.netcdf
        if name == "covariance.nc":
            return self.covariance
        if self.tables is None or name in _ONLY_IN_THE_WORKFLOW or name.endswith("_posterior.nc"):
            return None
        return self.tables / name

    def discard(self, name: str) -> None:
        """Remove a table of an earlier run, but no file that is the user's or is still in use."""
        path = self.path(name)
        if path is None or not path.exists():
            return
        is_in_use = file_key(path) in self._input_keys | {file_key(self.output)}
        if not is_in_use and is_our_result(path, name):
            path.unlink()

    def check(self) -> None:
        """Refuse any path that cannot be written, or whose file must not be replaced."""
        side_outputs = self._side_outputs()
        outputs = {"the map": self.output} | {
            f"the result {name}": path for name, path in side_outputs.items()
        }
        if self.figure:
            outputs["the figure"] = self.figure
        check_nothing_is_lost(outputs, input_files(self.settings), _MEND)
        for name, path in side_outputs.items():
            if path.is_file() and not is_our_result(path, name):
                raise _not_ours(path, "-o" if name == "covariance.nc" else "--tables")
        if self.figure and self.figure.is_file():
            from crugp.output.figures.signature import is_our_figure

            if not is_our_figure(self.figure):
                raise _not_ours(self.figure, "--figure")
        for path in outputs.values():
            check_writable(path)

    def wanted_stages(self) -> list[Stage]:
        """The stages that write any of the files that are asked for, in order."""
        return [stage for stage in STAGES if self._outputs_of(stage)]

    def _outputs_of(self, stage: Stage) -> dict[str, Path]:
        """Each wanted result that a stage may write, and its path."""
        tasks = stage.tasks(self.settings)
        paths = {name: self.path(name) for task in tasks for name in task.outputs(self.settings)}
        return {name: path for name, path in paths.items() if path}

    def _side_outputs(self) -> dict[str, Path]:
        """Each wanted result other than the maps, and its path."""
        paths: dict[str, Path] = {}
        for stage in STAGES:
            if stage is not PREDICT:
                paths |= self._outputs_of(stage)
        return paths

    @cached_property
    def _input_keys(self) -> set[FileKey]:
        return set(map(file_key, input_files(self.settings)))


def _not_ours(path: Path, flag: str) -> InputError:
    return InputError(
        f"{path} was not written by crugp, and would be lost. Move it, or choose another {flag}."
    )
