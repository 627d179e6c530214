"""What a caller asks a sorter for, checked before any work."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from spikeinterface.core import BaseRecording

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import ChipLike, load_chip
from xbar_sort.errors import InputError
from xbar_sort.sorting.filters.bank import Rule
from xbar_sort.sorting.inputs.settings import Settings, check_recording, checked_settings, choose_device
from xbar_sort.sorting.inputs.user_templates import TemplatesLike
from xbar_sort.sorting.pipeline.compiled_sorter import SortProgram
from xbar_sort.sorting.pipeline.program_folder import load_program
from xbar_sort.sorting.pipeline.setup import Prepared, prepare, prepare_program

ProgramLike = SortProgram | str | os.PathLike[str] | None


@dataclass(frozen=True)
class Request:
    recording: BaseRecording
    templates: TemplatesLike
    program: SortProgram | None
    chip: Chip
    settings: Settings
    device: torch.device

    @classmethod
    def checked(
        cls,
        recording: BaseRecording,
        templates: TemplatesLike = None,
        chip: ChipLike | None = None,
        rule: Rule | None = None,
        seed: int = 0,
        device: str = "auto",
        *,
        program: ProgramLike = None,
        **options: Any,
    ) -> "Request":
        """The arguments are those of ``sort``."""
        if isinstance(program, str | os.PathLike):
            program = load_program(os.fspath(program))
        if not isinstance(program, SortProgram | None):
            raise InputError(
                f"program must come from compile_templates or be its folder, not a {type(program).__name__}"
            )
        if program is not None:
            other_chip = chip is not None and load_chip(chip) != program.chip
            if templates is not None or other_chip or rule not in (None, program.rule) or options.get("fine_tune"):
                raise InputError(
                    "a program fixes the templates, the chip, the rule and any fine-tuning; leave those out, "
                    "or compile it again with them"
                )
            chip, rule = program.chip, program.rule
        chip = load_chip("default" if chip is None else chip)
        settings = checked_settings(rule="pursuit" if rule is None else rule, seed=seed, **options)
        check_recording(recording)
        return cls(recording, templates, program, chip, settings, choose_device(device))

    def prepare(self) -> Prepared:
        if self.program is not None:
            return prepare_program(self.recording, self.program, self.settings, self.device)
        return prepare(self.recording, self.templates, self.chip, self.settings, self.device)
