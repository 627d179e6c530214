import numpy as np
import pytest

from docs import write_cards
from xbar_sort import Chip, InputError, load_chip
from xbar_sort.chip.cards import card_text, parse_overrides
from xbar_sort.config import dotted_fields
from xbar_sort.shipped import shipped_files


@pytest.fixture
def write(tmp_path):
    def write(text, name="lab.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def refusal(*arguments):
    with pytest.raises(InputError) as caught:
        load_chip(*arguments)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("card", shipped_files("models"))
@pytest.mark.parametrize("changes", [{}, {"mapping.bad_cells": [[0, 1, 2]], "name": "none", "description": 'µ"\n'}])
def test_card_text_gives_the_same_chip_back(card, changes, write):
    chip = load_chip(card, changes)
    assert load_chip(write(card_text(chip))) == chip


def test_a_card_lies_over_its_base_which_is_found_beside_it(write):
    write('base = "default"\n[weights]\nbits = 3\n', "first.toml")
    chip = load_chip(write('base = "first.toml"\r\nadc.bits = "none"\r\n', encoding="utf-16"))
    changes = {"weights.bits": 3, "adc.bits": None, "name": "lab", "description": ""}
    assert chip == load_chip("default", changes)


def test_overriding_a_chip_changes_only_those_keys_of_a_copy():
    chip = load_chip("default")
    changed = load_chip(chip, {"weights.bits": np.int64(3), "core": {"rows": 64}})
    assert (changed.weights.bits, changed.core.rows, chip.weights.bits) == (3, 64, 4)
    assert load_chip(changed, {"weights.bits": 4, "core.rows": 256}) == chip


def test_a_new_table_of_measurements_inherits_nothing():
    old = load_chip("default").cell.drift
    table = old.model_dump(include={"states_siemens", "times_s", "std_siemens"})
    new = load_chip("default", {"cell.drift": table}).cell.drift
    assert (new.mean_siemens, new.skew, new.tail) == (None, None, None)
    assert load_chip("default", {"cell.drift.skew": "none"}).cell.drift.mean_siemens == old.mean_siemens


def test_settings_are_read_as_people_type_them():
    typed = ["weights.bits = 3", "adc.bits=None", "cell.read_noise=.5", "core.compensate_wires=True"]
    chip = load_chip("default", parse_overrides([*typed, "weights.encoding=offset", "mapping.bad_cells=[[0,1,2]]"]))
    assert (chip.weights.bits, chip.adc.bits, chip.cell.read_noise, chip.core.compensate_wires) == (
        3,
        None,
        0.5,
        True,
    )
    assert (chip.weights.encoding, chip.mapping.bad_cells) == ("offset", ((0, 1, 2),))
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_overrides(["weights.bits"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights.bit": 3}, "unknown key 'weights.bit'; did you mean weights.bits?"),
        ({"weigths.bits": 3}, "did you mean weights.bits?"),
        ({"bits": 3}, "weights.bits or inputs.bits or adc.bits?"),
        ({"cell.age_s": 3}, "did you mean programming.age_s?"),
        ({"cell.drift.tails": 3}, "did you mean cell.drift.tail?"),
        ({"cell.write_error.state_siemens": [1e-6]}, "did you mean cell.write_error.states_siemens?"),
        ({"cell.write_error.states_siemens": [1e-6]}, "cell.write_error.std_siemens is missing"),
        ({"zzz": 3}, "the top-level keys are"),
        ({"base": "ideal"}, "base cannot be overridden"),
        ({"format_version": 1}, "format_version cannot be overridden"),
        (["weights.bits=3"], "give a dict"),
        ({"weights": 3}, "weights is a table; set one of weights.bits"),
        ({"adc.bits": 0}, 'adc.bits = 0: it should be greater than or equal to 2, or "none"'),
        ({"weights.bits": 2.5}, "weights.bits = 2.5: it should be a valid integer"),
        ({"weights.bits": True}, "true and false are not values"),
        ({"weights.bits": np.eye(3)}, "weights.bits = array"),
        ({"core.rows": "none"}, "core.rows = None: it should be a valid integer"),
        ({"cell.read_noise": float("nan")}, "finite number"),
        ({"inputs.encoding": "pwm"}, "'amplitude', 'pulse-width' or 'bit-serial'"),
        ({"mapping.bad_cells": [0, 1, 2]}, "it should be a list"),
        ({"mapping.bad_cells": [[2**70, 1, 2]]}, "it should be less than"),
        ({"mapping.bad_cells": [[0, 256, 0]]}, "outside a core"),
        ({"weights.bits": None, "weights.bits_per_cell": 1}, "analogue weights cannot be sliced"),
        ({"cell.kind": "binary"}, "a binary cell holds one bit"),
        (
            {"weights.bits_per_cell": 1, "cell.kind": "binary", "core.compensate_wires": True},
            "cannot be tuned",
        ),
        ({"weights.bits_per_cell": 1, "core.columns": 7}, "one filter takes 8 columns"),
        ({"inputs.bits": None}, "pulse-width inputs need a number of bits"),
        ({"core.write_scheme": "half-voltage", "cell.set_voltage_v": 2}, "cell.reset_voltage_v"),
        ({"programming.age_s": 1e9}, "choose a time in that range"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_override_gets_one_line_with_the_cause_and_the_fix(changes, message):
    assert message in refusal("default", changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bsae = "default"', "did you mean base?"),
        ("format-version = 1", "did you mean format_version?"),
        ('[weights]\nbits = 3\nbase = "default"', "base belongs at the top of the file"),
        ('"weights.bits" = 3', "without quotes"),
        ("[ADC]\nbits = 3", "did you mean adc.bits?"),
        ("format_version = 2", "upgrade"),
        ('format_version = "1"', "write format_version = 1"),
        ("format_version = true", "write format_version = 1"),
        ("base = 3", "base must be"),
        ('base = "defualt"', "no chip card 'defualt'; give a TOML file or one of"),
        ('base = "lab.toml"', "its own base"),
        ("# nothing", "is empty"),
        ("bits: 3", "not valid TOML"),
    ],
)
def test_a_bad_card_gets_one_line_with_the_cause_and_the_fix(text, message, write):
    assert message in refusal(write(text))


def test_what_is_no_card_is_refused():
    assert "no chip card" in refusal("weights.bits = 3\n" * 100)
    assert "not a dict" in refusal({"weights": {"bits": 3}})


def test_the_card_reference_is_current_and_lists_every_key():
    text = write_cards.PAGE.read_text(encoding="utf-8")
    assert text == write_cards.page(), "run python docs/write_cards.py"
    for key in dotted_fields(Chip):
        table, _, name = key.rpartition(".")
        section = text.partition(f"### `[{table}]`" if table else "## Keys of a chip")[2].partition("###")[0]
        assert f"| `{name}` |" in section
