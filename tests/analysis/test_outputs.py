"""`crugp interpolate` destroys nothing that is the user's, and leaves nothing of its own behind."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import climate
import fields
import numpy as np
import pytest
from matplotlib.figure import Figure

from crugp.cli import main
from crugp.cli.terminal import failures
from crugp.files import atomic, scratch_beside
from crugp.output.figures.draw import FORMATS
from crugp.output.figures.signature import is_our_figure
from crugp.output.figures.style import save_as
from crugp.output.ownership import is_our_result

RELEASES = Path(__file__).parents[1] / "release"
FIELD = fields.monthly_field()[0]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FIELD.to_netcdf("in.nc")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def interpolate(flags):
    main(["interpolate", *flags.split(), "-c1", "-q"])


@pytest.mark.parametrize(
    ("flags", "existing", "words"),
    [
        (
            "-o sst.nc --covariance learned --error-covariance sst_covariance.nc",
            "sst_covariance.nc",
            "is an input",
        ),
        ("-o out.nc --covariates dem.tif:value --figure dem.tif", "dem.tif", "is an input"),
        ("-o out.nc --holdout t/scores.csv --tables t", "t/scores.csv", "is an input"),
        ("-o dem.nc --covariates dem.nc", "dem.nc", "is an input"),
        ("-o sst.nc --covariance learned", "sst_covariance.nc", "not written by crugp"),
        ("-o out.nc --figure photo.png", "photo.png", "not written by crugp"),
        ("-o out.nc --tables t", "t/far_misses.csv", "not written by crugp"),
        ("-o out.nc --tables t", "t/area_means.nc", "not written by crugp"),
        ("-o out.nc --tables t --monthly", "t/kale_annual.nc", "not written by crugp"),
        ("-o out.nc --hindcast 2002:2001", "out_tables/hindcast.csv", "not written by crugp"),
        ("-o t/zone_scores.csv --tables t", None, "is the map, and would be lost"),
        ("-o t/area_means.nc --tables t/../t", None, "is the map, and would be lost"),
        ("-o map.tif --figure map.tif", None, "is the map, and would be lost"),
        ("-o out.nc --tables out.nc", None, "cannot be both"),
        ("-o out.nc --tables t", "t", "cannot make its folder"),
    ],
)
def test_a_path_that_would_lose_a_file_is_refused_before_any_work(
    flags, existing, words, capsys, monkeypatch
):
    monkeypatch.delattr("crugp.analysis.stages.prepare.run")
    if existing:
        Path(existing).parent.mkdir(exist_ok=True)
        Path(existing).write_text("method,note\nmine,mine\n")
    before = contents()
    with pytest.raises(SystemExit) as stop:
        interpolate(f"in.nc {flags}")
    assert stop.value.code == 2
    assert words in capsys.readouterr().err
    assert contents() == before


def test_an_input_is_known_under_another_name(capsys):
    Path("link.nc").hardlink_to("in.nc")
    with pytest.raises(SystemExit):
        interpolate("in.nc -o link.nc")
    assert "is an input" in capsys.readouterr().err


def test_a_second_run_replaces_crugp_s_files_and_removes_only_its_stale_ones():
    record = climate.record(12, months=range(1, 13))[:, :4, :5]
    record[:12, 2:, 3:] = np.nan
    record.to_netcdf("in.nc")
    series = "in.nc -o out.nc --tables t --monthly --covariance learned --hindcast 1982:1971"
    interpolate(f"{series} --years 1981")
    first = contents()
    interpolate(f"{series} --years 1982")
    assert contents().keys() == first.keys()
    assert contents()[Path("t/kale_annual.nc")] != first[Path("t/kale_annual.nc")]
    Path("t/persistence.csv").write_text("my own")
    interpolate("t/kale_annual.nc --variable estimate -o out.nc --tables t")
    left = {path.name for path in Path("t").iterdir()}
    assert {"persistence.csv", "kale_annual.nc"} <= left
    assert not left & {"hindcast.csv", "annual_area_means.csv", "annual_area_means.nc"}


def test_what_every_release_wrote_is_known_as_crugp_s():
    written = [path for path in RELEASES.glob("*/written/*") if "posterior" not in path.name]
    assert len(written) > 25
    assert [path for path in written if not is_our_result(path, path.name)] == []
    assert not is_our_result(RELEASES / "0.1.0/written/kale.nc", "covariance.nc")


@pytest.mark.parametrize("suffix", FORMATS)
def test_our_figures_are_told_from_the_user_s(suffix):
    figure = Figure(figsize=(1, 1))
    save_as(figure, Path(f"ours{suffix}"))
    figure.savefig(f"theirs{suffix}", dpi=300)
    assert is_our_figure(Path(f"ours{suffix}"))
    assert not is_our_figure(Path(f"theirs{suffix}"))


@pytest.mark.parametrize(
    ("suffix", "metadata"),
    [(".png", None), (".pdf", {"CreationDate": None}), (".svg", {"Date": None})],
)
def test_a_map_saved_as_the_first_release_did_is_ours(suffix, metadata):
    Figure(figsize=(7.2, 1)).savefig(f"old{suffix}", dpi=300, metadata=metadata)
    assert is_our_figure(Path(f"old{suffix}"))


def no_file_above(size):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize("output", ["out.nc", "out.csv"])
def test_a_full_disk_is_named_and_the_earlier_result_stays(output):
    Path(output).write_text("earlier")
    command = [sys.executable, "-B", "-m", "crugp", "interpolate", "in.nc", "-q", "-o", output]
    done = subprocess.run(
        [*command, "--target", "1"],
        preexec_fn=lambda: no_file_above(30_000),
        capture_output=True,
        text=True,
        check=False,
    )
    (line,) = done.stderr.splitlines()
    assert "The disk or your quota is full" in line
    assert Path(output).read_text() == "earlier"
    assert len(contents()) == 2


def test_a_failed_workflow_blames_the_disk_only_if_it_is_full(tmp_path):
    assert failures.of_full_disk(tmp_path) == []
    program = (
        "import pathlib, crugp.cli.terminal.failures as f; print(f.of_full_disk(pathlib.Path()))"
    )
    said = subprocess.check_output(
        [sys.executable, "-B", "-c", program], preexec_fn=lambda: no_file_above(1000), text=True
    )
    assert "quota is full" in said
    assert len(contents()) == 1


KILLED = """
import os, pathlib, crugp.files
with crugp.files.atomic("other.nc") as scratch:
    scratch.write_text("half")
    os.kill(os.getpid(), 9)
"""


def test_scratch_files_are_removed_once_their_process_is_dead():
    subprocess.run([sys.executable, "-c", KILLED], check=False)
    (dead,) = Path().glob(".other.*.part.nc")
    elsewhere, old, mine = ".a.0123abcd-1-ffff.part.nc", ".a.0123abcd.part.nc", ".my.part.nc"
    for name in (elsewhere, old, mine):
        Path(name).touch()
    for name in (old, mine):
        os.utime(name, (5, 5))
    with scratch_beside(Path("busy.nc")) as living:
        living.touch()
        with atomic("out.nc") as scratch:
            scratch.touch()
        assert {path.name for path in Path().glob(".*")} == {elsewhere, mine, living.name}
    assert not dead.exists()


def test_a_file_s_own_words_cannot_command_the_terminal(capsys):
    FIELD.rename("a\x1b[2Jb").to_dataframe().to_csv("in.csv")
    with pytest.raises(SystemExit):
        interpolate("in.csv -o out.nc --variable absent")
    said = capsys.readouterr().err
    assert "[2Jb" in said and "\x1b" not in said
