"""``search_chips``: the Pareto front of F1, power and area, and the best chip within the user's limits."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import log, prod
from typing import Any, Literal

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from pydantic import Field, ValidationError
from rich.console import Console
from rich.progress import Progress
from spikeinterface.core import BaseRecording

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import ChipLike, load_chip
from xbar_sort.config import explain
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.sorting.api.arguments import checked_settings
from xbar_sort.sorting.inputs.settings import MIN_CALIBRATION_S, Settings, check_recording
from xbar_sort.sorting.inputs.user_templates import TemplatesLike
from xbar_sort.sorting.rules.registry import RULES
from xbar_sort.studies.search.record import Check, Design, Goal
from xbar_sort.studies.search.result import SearchResult
from xbar_sort.studies.search.space import Limits, Space, checked_space, in_effect, is_ordered, usual_space, value_of
from xbar_sort.studies.search.trials import Outcome, Trials
from xbar_sort.threads import reproducible_threads

# With no limit on F1, a design may lose this many points against the ideal chip.
_USUAL_LOSS = 2.0
_MAX_CHECKS = 6
_GOALS = ("f1", "power", "area")
# What the optimiser is told of a chip that cannot be built.
_REFUSED = 100.0
# So many repeats in a row give way to a random design, and ten times as many end the stage.
_PATIENCE = 5


class _Options(Limits):
    goal: Goal
    trials: int = Field(ge=1, le=10_000)
    check_chips: int = Field(ge=1, le=16)
    score_s: float = Field(ge=MIN_CALIBRATION_S, le=1e6)


def search_chips(
    recording: BaseRecording,
    templates: TemplatesLike = None,
    chip: ChipLike = "default",
    rule: str = "pursuit",
    seed: int = 0,
    device: str = "auto",
    *,
    ground_truth: TemplatesLike = None,
    goal: Goal = "power",
    min_f1: float | None = None,
    max_power_w: float | None = None,
    max_area_mm2: float | None = None,
    max_latency_s: float | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    only: bool = False,
    fixed: Mapping[str, Any] | None = None,
    trials: int = 100,
    check_chips: int = 4,
    calibration_s: float | None = None,
    score_s: float = 30.0,
    band_pass: Literal["auto", "on", "off"] = "auto",
    progress: bool = False,
) -> SearchResult:
    """Vary a chip's design, and sort a stretch of the recording on each.

    Arguments that ``sort`` has too mean the same. Ctrl-C ends the trials early, and keeps those that are done.

    Parameters
    ----------
    ground_truth
        A sorting to score against, or its path. Without ``templates``, its spikes in the calibration part give
        them. With no truth, F1 is the agreement with the ideal chip.
    goal
        The chosen design has the least "power", the least "area" or the highest "f1" within the limits.
    min_f1, max_power_w, max_area_mm2, max_latency_s
        The limits, for the whole chip, with leakage. Unless the goal is F1, ``min_f1`` is by default 2 points
        under the ideal chip's.
    vary, only
        Values to try, by dotted key. They replace or add to the usual ones; with ``only``, no other key varies.
    fixed
        Values by dotted key, which are set and not varied.
    trials
        Designs to try. A space with no more is tried whole.
    check_chips
        Fresh instances of the chosen chip, which must all meet the limits.
    calibration_s, score_s
        Seconds to calibrate on, by default 30 or half the recording, and the most to score after them.

    Raises
    ------
    InputError
        If an argument is out of range, or there are no spikes to score against.
    """
    try:
        options = _Options(
            min_f1=min_f1,
            max_power_w=max_power_w,
            max_area_mm2=max_area_mm2,
            max_latency_s=max_latency_s,
            goal=goal,
            trials=trials,
            check_chips=check_chips,
            score_s=score_s,
        )
    except ValidationError as error:
        raise InputError(explain(error, _Options)) from None
    base = load_chip(chip, fixed)
    settings = checked_settings(base, rule, device, seed=seed, calibration_s=calibration_s, band_pass=band_pass)
    check_recording(recording)
    if not RULES[settings.rule].takes_templates:
        raise InputError(f"the rule {rule} uses no crossbar, so there is no design to search; choose another rule")
    space = _space(settings, recording.get_num_channels(), checked_space(base, vary or {}), only, list(fixed or {}))
    seed = settings.seed
    seeds = tuple((seed + 1 + index) % 2**63 for index in range(options.check_chips))
    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, disable=not (progress and console.is_terminal))
    with reproducible_threads(), bar:
        task = bar.add_task("Calibrating", total=None)
        runner = Trials(recording, templates, settings, ground_truth, options.score_s)
        limits = Limits(**options.model_dump(include=set(Limits.model_fields)))
        if limits.min_f1 is None and goal != "f1":
            limits = limits.model_copy(update={"min_f1": max(0.0, runner.ideal_f1 - _USUAL_LOSS)})
        notes = list(runner.notes)
        start = _attempt(runner, base, {})[0]
        bar.update(task, description="Searching", total=options.trials)
        explorer = _Explorer(runner, base, space, limits, lambda: bar.advance(task))
        try:
            explorer.explore(options.trials, goal, seed)
        except KeyboardInterrupt:
            if not explorer.designs:
                raise
            notes.append(f"the search was interrupted after {len(explorer.designs)} of {options.trials} designs")
        bar.update(task, description="Checking", total=None)
        designs = tuple(explorer.designs.values())
        checks = tuple(_checks(runner, base, designs, limits, goal, seeds))
    rate = recording.sampling_frequency
    record = {
        "rule": settings.rule,
        "seed": seed,
        "trials": options.trials,
        "band_pass": settings.band_pass,
        "scored_from_s": runner.frames[0] / rate,
        "scored_to_s": runner.frames[1] / rate,
        "num_units": runner.num_units,
    }
    for note in notes:
        warnings.warn(note, XbarWarning, stacklevel=2)
    has_truth = ground_truth is not None
    return SearchResult(
        base, start, space, limits, goal, has_truth, runner.ideal_f1, designs, checks, record, tuple(notes)
    )


def _space(settings: Settings, num_channels: int, own: Space, only: bool, fixed: list[str]) -> Space:
    if both := own.keys() & fixed:
        raise InputError(f"{min(both)} is both set and varied; leave one out")
    space = own if only else usual_space(settings.chip, settings.rule, num_channels, fixed) | own
    if not space:
        raise InputError("there is no key to vary; name one and its values, as in weights.bits=2,3,4")
    return space


def _attempt(runner: Trials, base: Chip, changes: dict[str, Any]) -> tuple[Outcome | None, str]:
    try:
        return runner.attempt(load_chip(base, changes)), ""
    except InputError as error:
        return None, str(error)


def _losses(outcome: Outcome | None) -> dict[str, float]:
    """On log scales, so that halving the errors counts as much as halving the power."""
    if outcome is None:
        return dict.fromkeys(_GOALS, _REFUSED)
    sizes = 100.1 - outcome.f1, outcome.cost.power_w, outcome.cost.area_mm2
    return {name: log(max(size, 1e-30)) for name, size in zip(_GOALS, sizes, strict=True)}


class _Explorer:
    """Tries designs, each once. To the optimiser a design is the index of each key's value."""

    def __init__(self, runner: Trials, base: Chip, space: Space, limits: Limits, advance: Callable[[], None]) -> None:
        self._runner, self._base, self._space, self._limits, self._advance = runner, base, space, limits, advance
        self._distributions: dict[str, BaseDistribution] = {
            key: IntDistribution(0, len(values) - 1)
            if is_ordered(values)
            else CategoricalDistribution(range(len(values)))
            for key, values in space.items()
        }
        self._tried: list[tuple[dict[str, int], Design]] = []
        self.designs: dict[tuple[Any, ...], Design] = {}

    def explore(self, trials: int, goal: Goal, seed: int) -> None:
        """Half of the trials spread along the front, and the rest close in on the goal."""
        space = self._space
        if prod(map(len, space.values())) <= trials:
            for indices in itertools.product(*(range(len(values)) for values in space.values())):
                self._try(dict(zip(space, indices, strict=True)))
            return
        own = {key: value_of(self._base, key) for key in space}
        if all(own[key] in values for key, values in space.items()):
            self._try({key: values.index(own[key]) for key, values in space.items()})
        with _quiet_optuna():
            self._optimise(_GOALS, trials // 2, seed)
            self._optimise((goal,), trials, seed + 1)

    def _try(self, indices: dict[str, int]) -> Design:
        changes = in_effect(self._base, {key: values[indices[key]] for key, values in self._space.items()})
        if (name := tuple(changes.items())) not in self.designs:
            self.designs[name] = Design(len(self.designs), changes, *_attempt(self._runner, self._base, changes))
            self._tried.append((indices, self.designs[name]))
            self._advance()
        return self.designs[name]

    def _excesses(self, design: Design) -> dict[str, float]:
        outcome = design.outcome
        return {"rate": _REFUSED} if outcome is None else self._limits.excesses(outcome.f1, outcome.cost)

    def _optimise(self, goals: Sequence[str], until: int, seed: int) -> None:
        sampler = optuna.samplers.TPESampler(seed=seed % 2**32)
        study = optuna.create_study(directions=["minimize"] * len(goals), sampler=sampler)
        chance = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed % 2**32))
        told = repeats = 0
        while len(self.designs) < until and repeats < 10 * _PATIENCE:
            for indices, design in self._tried[told:]:
                trial = optuna.trial.create_trial(
                    params=indices,
                    distributions=self._distributions,
                    values=[_losses(design.outcome)[name] for name in goals],
                    constraints=self._excesses(design),
                )
                study.add_trial(trial)
            told, asked = len(self._tried), study if repeats < _PATIENCE else chance
            proposal = asked.ask(self._distributions)
            asked.tell(proposal, state=optuna.trial.TrialState.FAIL)
            self._try(proposal.params)
            repeats = 0 if len(self._tried) > told else repeats + 1


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _checks(
    runner: Trials, base: Chip, designs: Sequence[Design], limits: Limits, goal: Goal, seeds: tuple[int, ...]
) -> Iterator[Check]:
    """Check the designs within the limits, best first, until one passes.

    The best of many trials is often a lucky chip. So after a failure only designs with more room under the
    broken limits are checked, and last of all the one with the most.
    """
    outcomes = {design.number: design.outcome for design in designs if design.outcome is not None}
    excesses = {number: limits.excesses(outcome.f1, outcome.cost) for number, outcome in outcomes.items()}
    waiting = [number for number in outcomes if max(excesses[number].values()) <= 0]
    waiting.sort(key=lambda number: [_losses(outcomes[number])[name] for name in (goal, "power", "f1")])
    broken: tuple[str, ...] = ()
    for turn in range(_MAX_CHECKS):
        if not waiting:
            return
        best = waiting[0]
        if broken and turn == _MAX_CHECKS - 1:
            best = min(waiting, key=lambda number: max(excesses[number][name] for name in broken))
        try:
            found = tuple(runner.check(load_chip(base, designs[best].changes), seeds))
        except InputError:
            # Prepared afresh it has other background units, and these do not fit the core budget.
            waiting.remove(best)
            continue
        broken = tuple(dict.fromkeys(name for outcome in found for name in limits.broken(outcome.f1, outcome.cost)))
        yield Check(designs[best], seeds, found, broken)
        if not broken:
            return
        waiting = [
            n for n in waiting if n != best and all(excesses[n][name] <= excesses[best][name] for name in broken)
        ]
