"""Saving each trial of a search, so that a run that was killed loses none.

The optimiser is seeded, and sees nothing but the trials' outcomes. A later run therefore starts it from the beginning,
is asked for the same designs in the same order, and answers from the journal until that runs out.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

from xbar_sort.chip import Chip
from xbar_sort.cost.sheet import Cost
from xbar_sort.errors import InputError
from xbar_sort.io.output.progress import SavedProgress, digest_of
from xbar_sort.studies.search.trials import Outcome, Trials


class SavedTrials:
    """The `attempt` and `check` of `Trials`, each run only if ``progress`` does not hold its outcome already."""

    def __init__(self, trials: Trials, progress: SavedProgress | None) -> None:
        self._trials, self._progress = trials, progress
        # The outcomes, or why the chip could not be built.
        self._known: dict[str, list[Outcome] | str] = {}
        for record in progress.records() if progress else ():
            # A damaged record is a trial that has not run.
            with suppress(KeyError, TypeError, ValueError):
                outcomes = [Outcome(float(one["f1"]), Cost.from_dict(one["cost"])) for one in record["outcomes"]]
                self._known[record["trial"]] = outcomes or record["refusal"]

    def __len__(self) -> int:
        return len(self._known)

    def attempt(self, chip: Chip) -> Outcome:
        return self._recall(chip, None, lambda: [self._trials.attempt(chip)])[0]

    def check(self, chip: Chip, seeds: Sequence[int]) -> list[Outcome]:
        return self._recall(chip, seeds, lambda: self._trials.check(chip, seeds))

    def _recall(self, chip: Chip, seeds: Sequence[int] | None, run: Callable[[], list[Outcome]]) -> list[Outcome]:
        if self._progress is None:
            return run()
        trial = digest_of([chip.model_dump(mode="json"), seeds])
        if trial not in self._known:
            try:
                self._known[trial] = outcomes = run()
                record = {"outcomes": [{"f1": one.f1, "cost": one.cost.to_dict()} for one in outcomes]}
                self._progress.append({"trial": trial, **record})
            except InputError as error:
                self._known[trial] = str(error)
                self._progress.append({"trial": trial, "outcomes": [], "refusal": str(error)})
        if isinstance(known := self._known[trial], str):
            raise InputError(known)
        return known
