"""What `crugp run` shows, and how many threads its jobs ask for."""

import fcntl
import os
import signal
import subprocess
import sys
import time

import fields
import pytest

import crugp
from crugp.analysis import threads
from crugp.analysis.stage import DataSize, Workload
from crugp.cli.console import WATCHED, job, progress_file
from crugp.cli.terminal import driver, failures
from crugp.cli.terminal.headlines import headline
from crugp.cli.terminal.job_logs import JobLog
from crugp.config.analysis import Analysis
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.progress import progress

# Rules that the watcher has never heard of, in the layout of ours.
SNAKEFILE = """
from types import SimpleNamespace
CONFIG = SimpleNamespace(analyses={"a": SimpleNamespace(level=0.9, covariance="stationary")})

rule last:
    input: "results/a/scores.csv"
    output: "results/a/report.html"
    log: "results/a/logs/page.log"
    params: does=config["does"]
    script: "step.py"

rule first:
    output: "results/a/scores.csv"
    log: "results/a/logs/table.log"
    params: does="warn"
    script: "step.py"

rule other:
    output: "results/b/{does}.txt"
    log: "results/b/logs/{does}.log"
    params: does="{does}"
    script: "step.py"
"""
STEP = """
import logging, os, time
from pathlib import Path
from crugp.cli.console import job
from crugp.errors import InputError

with job(snakemake.log[0]):
    print("chatter")
    match snakemake.params.does:
        case "warn": logging.getLogger("crugp").warning("Mind the gap.")
        case "refuse": raise InputError("No such year. Choose another.")
        case "crash": 1 / 0
        case "die": os.kill(os.getpid(), 9)
        case "hang": Path("hanging").touch(); time.sleep(60)
    Path(snakemake.output[0]).write_text(
        "method,scheme,n,rmse,crps,coverage\\n"
        "kale,leave-one-out,9,7,7,0.7\\nkale,held-out,1200,0.41236,0.25,0.875\\n"
    )
"""
COMMAND = [sys.executable, "-m", "crugp.cli.terminal.driver", "--scheduler", "greedy"]
ENDING = [
    "Report: results/a/report.html",
    "Scores on 1,200 held-out values:",
    "RMSE CRPS within 90% intervals",
    "KALE 0.4124 0.2500 87.5%",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    (folder / "Snakefile").write_text(SNAKEFILE)
    (folder / "step.py").write_text(STEP)
    return folder


def run(folder, does, *arguments):
    command = [*COMMAND, *arguments, "--config", f"does={does}"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    shown = [" ".join(line.split()) for line in done.stdout.strip().splitlines()]
    return done.returncode, shown, done.stderr.splitlines()


def test_a_run_shows_progress_warnings_and_scores_and_keeps_the_rest(folder):
    status, shown, said = run(folder, "well", "--forceall")
    assert (status, shown) == (0, ENDING)
    assert [line.partition(" in ")[0] for line in said] == [
        "crugp: warning: Mind the gap.",
        "[1/2] table done",
        "[2/2] page done",
    ]
    kept = max(folder.glob(".snakemake/log/*.crugp.log")).read_text()
    assert "rule first:" in kept and "chatter" in kept

    status, shown, said = run(folder, "well")
    assert (status, shown) == (0, ENDING)
    assert "Nothing to be done" in said[0] and said[1:] == ["crugp: warning: Mind the gap."]


def test_a_failure_ends_with_our_message_and_shows_no_earlier_scores(folder):
    causes = {
        "a/page": "No such year. Choose another.",
        "b/crash": "ZeroDivisionError: division by zero. This is a bug in crugp.",
        "b/die": "It stopped without a message, as when it is killed for lack of memory.",
    }
    targets = "last", "results/b/crash.txt", "results/b/die.txt"
    status, shown, said = run(folder, "refuse", *targets, "--force", "--keep-going")
    assert (status, shown) == (1, [])
    assert sorted(said[-3:]) == [f"crugp: error: {name}: {why}" for name, why in causes.items()]
    assert "Traceback" in (folder / said[-4].split()[-1]).read_text()
    assert all(line.startswith(("crugp: ", "[")) for line in said)


def test_an_interrupted_run_reports_no_failure(folder):
    command = [*COMMAND, "--force", "--config", "does=hang"]
    # A shell makes its background jobs, and so all that they start, deaf to Ctrl-C.
    options = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "text": True}
    with subprocess.Popen(
        command, cwd=folder, stderr=subprocess.PIPE, start_new_session=True, **options
    ) as process:
        while not (folder / "hanging").exists() and process.poll() is None:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        assert "error" not in process.stderr.read().lower()
    assert process.returncode


def test_a_hindcast_is_the_headline_where_there_is_one(tmp_path):
    (tmp_path / "hindcast.csv").write_text(
        "method,covariance,zone,season,n,rmse,crps,coverage,years,coverage_years\n"
        "kale,learned,all,all,1200,0.5,0.25,0.95,1981-1990,1881-1890\n"
        "kale,learned,tropics,all,200,0.1,0.05,0.9,1981-1990,1881-1890\n"
        "kale,stationary,all,all,1200,0.6,0.3,0.85,1981-1990,1881-1890\n"
    )
    lines = headline(tmp_path / "report.html", 0.95).splitlines()
    assert lines[1] == "  Scores on 1,200 values of 1981-1990, hidden by the gaps of 1881-1890:"
    assert [line.split() for line in lines[3:]] == [
        ["KALE,", "learned", "0.5000", "0.2500", "95.0%"],
        ["KALE,", "stationary", "0.6000", "0.3000", "85.0%"],
    ]


def test_a_listing_is_left_as_it_is(folder):
    assert run(folder, "well", "--dag")[1][0] == "digraph snakemake_dag {"


def test_an_earlier_log_is_not_taken_for_this_job_s(tmp_path, monkeypatch):
    path = tmp_path / "fit.log"
    path.write_text("crugp: error: old\n")
    os.utime(path, (5, 5))
    log = JobLog(path, started=time.time())
    assert log.news() == []
    monkeypatch.setenv(WATCHED, "1")
    with job(path), progress(None, "outer", 4) as outer, progress(None, "inner", 9) as inner:
        outer.update()
        outer.refresh(), inner.refresh()
        assert log.progress().startswith("25% ")
    assert not progress_file(path).exists()
    path.write_text("crugp: new\ncrugp: warning: half a li")
    os.utime(path, (3, 3))  # A node whose clock is behind.
    assert log.news() == [("info", "new")] and log.news() == []


def test_a_refusal_inside_snakemake_keeps_its_words():
    text = "InputFunctionException in rule a:\nError:\n  InputError: b.nc: gone.\nTraceback:\n  x"
    assert failures.of_workflow("InputFunctionException", text) == "b.nc: gone."
    text = "MissingRuleException:\nNo rule to produce a b (if you use input functions, ...)."
    assert failures.of_workflow("MissingRuleException", text).startswith("Nothing makes a b. ")


def test_a_rival_is_blamed_only_while_it_holds_the_lock(tmp_path):
    (tmp_path / ".snakemake").mkdir()
    with (tmp_path / ".snakemake/crugp.lock").open("w") as lock:
        assert not failures.of_rival(tmp_path)
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another run" in failures.of_rival(tmp_path)[0]


def test_the_slurm_profile_is_found_by_name_and_yields_to_the_user_s(tmp_path, monkeypatch):
    from snakemake.profiles import ProfileConfigFileParser

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(driver, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install snakemake-executor-plugin-slurm"):
        driver._parse(["--profile=slurm"])
    monkeypatch.setattr(driver, "find_spec", lambda name: True)
    monkeypatch.setenv("SBATCH_ACCOUNT", "007")
    monkeypatch.delenv("SBATCH_PARTITION", raising=False)
    with (tmp_path / driver._find_profile("slurm") / "config.yaml").open() as file:
        asked = dict(
            r.split("=") for r in ProfileConfigFileParser().parse(file)["default-resources"]
        )
    assert asked["slurm_account"] == "'007'" and "slurm_partition" not in asked
    (tmp_path / "slurm").mkdir()
    (tmp_path / "slurm/config.yaml").write_text("retries: 3")
    assert driver._parse(["--profile", "slurm"])[1].retries == 3


@pytest.mark.parametrize(("monthly", "count"), [(False, 1), (True, 10)])
def test_a_hindcast_s_threads_follow_its_own_years(monthly, count):
    settings = Analysis(hindcast="1981-1990:1881-1890", methods="kale", monthly=monthly)
    assert threads.for_hindcasting(Workload(settings, None, DataSize(), 2)) == count


def test_chains_and_large_fields_ask_for_threads():
    quick, usual = Analysis(draws="auto"), Analysis()
    asked = [(quick, 85, 2), (quick, 85, 8), (quick, 750, 2), (usual, 85, 2)]
    works = [
        Workload(settings, "hmc", DataSize(values, values), cores)
        for settings, values, cores in asked
    ]
    assert list(map(threads.for_sampling, works)) == [1, 4, 4, 4]
    works = [
        Workload(usual, "kale", DataSize(values, values), 2)
        for values in (85, 5000, 15_000, 80_000)
    ]
    assert list(map(threads.for_fitting, works)) == [1, 1, 2, 4]
    assert list(map(threads.for_predicting, works)) == [1, 4, 4, 4]


def test_a_small_record_is_learned_without_workers():
    own, other = (Analysis(covariance="learned", learn_from=name) for name in (None, "era5.nc"))
    asked = [(own, 0), (own, 400), (own, 2592), (other, 400)]
    works = [Workload(settings, None, DataSize(places, 50), 2) for settings, places in asked]
    assert list(map(threads.for_learning, works)) == [5, 1, 5, 5]


def test_small_analyses_that_share_the_cores_take_one_each():
    settings = Analysis(years="1861-2020")
    asked = [(400, 1), (400, 2), (400, None), (2592, 1)]
    works = [Workload(settings, "kale", DataSize(places, 50), cores) for places, cores in asked]
    assert list(map(threads.for_predicting, works)) == [1, 14, 14, 14]
    assert list(map(threads.for_drawing, works)) == [1, 2, 2, 1]


class CountedError(Exception):
    pass


def count_blocks(runner, function, tasks, count):
    raise CountedError(count)


@pytest.mark.parametrize(
    "options",
    [
        {"years": "2001-2002"},
        {"years": "2001-2002", "monthly": True, "months": "1-7"},
        {"years": "2001-2002", "monthly": True, "months": "1-3", "pooled": True},
        {"years": "2001", "monthly": True, "target": 1, "region": "0,40,20,60", "members": 1200},
    ],
)
def test_a_job_asks_for_as_many_threads_as_it_has_blocks(monkeypatch, options):
    data = fields.monthly_field(24, seen=1)[0]
    work = Workload(Analysis(**options), "kile", DataSize(), 2)
    fitted = crugp.fit(data, "kile", **options)
    monkeypatch.setattr(Runner, "map", count_blocks)
    with pytest.raises(CountedError) as blocks:
        crugp.fit(data, "kile", **options)
    assert blocks.value.args == (threads.for_fitting(work),)
    with pytest.raises(CountedError) as blocks:
        fitted.predict()
    assert blocks.value.args == (threads.for_predicting(work),)


def test_a_reader_that_leaves_early_stops_nothing(folder):
    command = [*COMMAND, "--forceall", "--config", "does=well"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, **pipes) as process:
        process.stdout.close()
        said = process.stderr.read()
    assert process.returncode == 0
    assert "[2/2] page done" in said and "Error" not in said


@pytest.mark.parametrize(
    "change",
    [
        "import snakemake.logging; del snakemake.logging.DefaultFilter",
        "import crugp.cli.terminal.watcher as w; del w._workflow",
    ],
)
def test_snakemake_s_own_log_is_shown_if_its_private_names_change(folder, change):
    program = f"{change}; import runpy; runpy.run_module('{COMMAND[2]}', run_name='__main__')"
    command = [sys.executable, "-c", program, *COMMAND[3:], "--forceall", "--config", "does=well"]
    (folder / "results/a/report.html").unlink(missing_ok=True)
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and (folder / "results/a/report.html").exists()
    assert "2 of 2 steps" in done.stderr or "Finished jobid: 0" in done.stderr
    assert "Traceback" not in done.stderr
