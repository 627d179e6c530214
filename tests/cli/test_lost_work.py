"""No command, and no Python call that writes a folder, costs the user an input or a finished run."""

import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.core as si

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.io.output.files import new_files
from xbar_sort.io.output.folders import new_folder
from xbar_sort.studies.search.trials import Trials

TRAINS = probe.random_trains()
RAW = "traces.npy --sampling-rate 10000"
SEARCH = f"search {RAW} --ground-truth truth --check-chips 1 --trials 6 --min-f1 50"
DATA = '[data]\nrecording = "traces.npy"\nsampling_rate = 10000\nground_truth = "truth"\n'


def files(folder="."):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def earlier_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("traces.npy", probe.planted(TRAINS))
    probe.labels(TRAINS, probe.LENGTH).save(folder="truth")
    with new_folder("old") as draft:
        (draft / "chip.toml").write_text('base = "default"')
        (draft / "card.toml").write_text('base = "integrating"')
        (draft / "recipe.toml").write_bytes((Path(__file__).parents[2] / "datasets/demo.toml").read_bytes())
        (draft / "raw.dat").write_bytes(bytes(1200))
    texts = {
        "middle.toml": 'base = "old/chip.toml"',
        "cards/mine.toml": 'base = "../middle.toml"',
        "sensor.toml": 'base = "old/card.toml"',
        "phy/params.py": r"dat_path = ['..\old\raw.dat']",
        "saved/binary.json": '{"kwargs": {"file_paths": ["../old/raw.dat"]}}',
        "plain.toml": DATA,
        "based.toml": f'chip = "cards/mine.toml"\n{DATA}',
        "varied.toml": f'{DATA}[vary]\nchip = ["ideal", "old/chip.toml"]',
        "cases.toml": f'{DATA}[cases.a]\nchip = "middle.toml"',
    }
    for name, text in texts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    Path("linked").mkdir()
    Path("linked/traces.dat").symlink_to("../old/raw.dat")


@pytest.mark.parametrize(
    "line",
    [
        *(f"{start} --chip cards/mine.toml" for start in (f"sort {RAW}", SEARCH, "demo", "compile truth")),
        *(f"sort {source}" for source in ("phy", "saved", "linked", f"{RAW} --probe phy")),
        *(f"sweep {plan}" for plan in ("plain.toml --chip middle.toml", "based.toml", "varied.toml", "cases.toml")),
        f"sense integrating {RAW} --card sensor.toml",
        "dataset old/recipe.toml",
        "dataset demo --library old/raw.dat",
        "reproduce --papers sensors --recording phy",
    ],
)
def test_overwriting_never_deletes_an_input(command, line):
    before = files()
    code, _, err = command(*line.split(), "--out", "old", "--overwrite")
    assert code == 1 and "holds the input" in err and files() == before


def test_a_fit_never_replaces_its_base(command):
    code, _, err = command("fit-device", "a.csv", "--base", "cards/mine.toml", "--out", "middle.toml", "--overwrite")
    assert code == 1 and "never replaced" in err and "old/chip.toml" in Path("middle.toml").read_text()


def test_files_that_appear_meanwhile_are_kept_with_the_new_ones():
    with pytest.raises(xs.InputError, match=r"a-2\.toml"), new_files([Path("a.toml"), Path("a.png")], True, []) as new:
        for draft in new:
            draft.write_text("ours")
        Path("a.png").write_text("theirs")
    assert [Path(name).read_text() for name in ("a-2.toml", "a-2.png", "a.png")] == ["ours", "ours", "theirs"]


@pytest.mark.slow
def test_python_calls_spare_their_inputs():
    with new_folder("set") as draft:
        probe.recording(probe.planted(TRAINS)).save(folder=draft / "recording", progress_bar=False)
    recording, chip = si.load("set/recording").frame_slice(0, probe.LENGTH), "cards/mine.toml"
    result = xs.sort(recording, "truth", chip)
    program = xs.compile_templates("truth", chip, recording=recording)
    found = xs.search_chips(recording, "truth", chip, trials=1, check_chips=1)
    for save in (result.save, program.save, found.save, partial(xs.write_report, result)):
        for folder in ("set", "old"):
            with pytest.raises(xs.InputError, match="holds the input"):
                save(folder, overwrite=True)
    result.save("result")
    with pytest.raises(xs.InputError, match="holds the input"):
        xs.write_report(xs.load_result("result"), "result", overwrite=True)
    xs.load_result("result").reprice({"circuits.figures": "low"}).save("result", overwrite=True)
    assert xs.load_result("result").cost.figures == "low"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "work", "kept"),
    [
        (f"sort {RAW} --templates truth --no-report --no-ideal", "sort", "result.json"),
        (f"compile truth --recording {RAW}", "compile_templates", "program.json"),
        (f"sense baseline {RAW}", "sense", "sense.json"),
    ],
)
def test_a_finished_run_is_kept_if_its_folder_is_taken(command, monkeypatch, line, work, kept):
    usual = getattr(xs, work)

    def take_the_folder(*arguments, **options):
        Path("cards").rename("out")
        return usual(*arguments, **options)

    monkeypatch.setattr(xs, work, take_the_folder)
    code, _, err = command(*line.split(), "--out", "out")
    assert code == 1 and "out-2" in err and Path("out-2", kept).is_file() and list(files("out")) == ["mine.toml"]


def test_sigterm_removes_the_draft(command, monkeypatch):
    before = files()
    monkeypatch.setattr("xbar_sort.io.datasets.folder.save_parts", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert command("dataset", "demo", "--out", "old", "--overwrite")[0] == 143
    assert files() == before and not list(Path().glob(".xbar*"))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.slow
def test_a_terminated_search_repeats_no_trial_and_ends_the_same(command, monkeypatch):
    attempts, attempt, stop_at = [], Trials.attempt, None

    def counted(trials, chip):
        if len(attempts) == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        attempts.append(chip)
        return attempt(trials, chip)

    monkeypatch.setattr(Trials, "attempt", counted)
    command(*SEARCH.split(), "--out", "whole")
    unbroken, attempts[:], stop_at = list(attempts), [], 4
    assert command(*SEARCH.split(), "--out", "found")[0] == 143 and not Path("found").exists()
    stop_at = None
    assert "Continuing from 4 saved trials" in command(*SEARCH.split(), "--out", "found")[2]
    assert attempts == unbroken and files("found") == files("whole") and not list(Path().glob(".xbar*"))
