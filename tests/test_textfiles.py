import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from xbar_sort.chip.cards import load_chip, parse_overrides
from xbar_sort.errors import InputError
from xbar_sort.textfiles import decode_text, plain_syntax, read_toml

PLAIN = 'name = "a b"\nkinds = [\'x\', "y"]  # µ\n[table]\nlevel = -1e-3\n'
# Every character that has a meaning in TOML, and look-alikes of those.
TRICKY = st.text("ab \t\n\\\"'#=[],\xa0\u2018\u2019\u201c\u201d\u2212\u2013\uff11µ", max_size=12)


def read(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_toml(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.replace(" = ", f"{space}={space}") for space in "\xa0\u202f\u2009\u3000"),
        *(PLAIN.replace("-", dash) for dash in "\u2212\u2013\u2011"),
        *(PLAIN.replace("e", f"e{mark}") for mark in "\u200b\ufeff\u202a"),
        PLAIN.replace('"a b"', "\u201ca b\u201d").replace("'x'", "\u2018x\u2019").replace('"y"', "\u201ey\u201c"),
        PLAIN.replace('"a b"', '"a b\u201d'),
        PLAIN.replace("=", "\uff1d").replace("3", "\uff13"),
        PLAIN.replace("= ", "=\xa0").encode("cp1252"),
    ],
)
def test_pasted_toml_reads_as_it_looks(tmp_path, content):
    assert read(tmp_path, content) == {"name": "a b", "kinds": ["x", "y"], "table": {"level": -0.001}}


def test_a_path_keeps_its_own_typography(tmp_path):
    name = "Ann\u2019s\xa0day \u2013 2"
    assert read(tmp_path, f'a =\xa0"{name}"\nb = \u201c{name}\u201d\nc = \u2018{name}\u2019') == dict.fromkeys(
        "abc", name
    )


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("a = 1\nb = 1e\xad3\n", "line 2.*soft hyphen"),
        ("a = 10²\n", "superscript two"),
        ("a = 1\xa0000\n", "key = value"),
        ('a = "C:\\data"\n', "single quotes"),
    ],
)
def test_what_could_be_another_number_is_refused(tmp_path, text, fix):
    with pytest.raises(InputError, match=fix):
        read(tmp_path, text)


def test_pasted_settings():
    pasted = ["weights.bits\u200b=\xa03", "a=\u22121e\u22123", "b=\u201cnone\u201d", "c=[1,\xa02]", "d=x\u2011y"]
    assert parse_overrides(pasted) == {"weights.bits": 3, "a": -0.001, "b": "none", "c": [1, 2], "d": "x-y"}
    assert load_chip("default", parse_overrides(pasted[:1])).weights.bits == 3


@given(st.dictionaries(TRICKY, TRICKY | st.lists(TRICKY, max_size=2), max_size=4), st.booleans())
def test_valid_toml_keeps_its_meaning(table, multiline):
    assert tomllib.loads(plain_syntax(tomli_w.dumps(table, multiline_strings=multiline))) == table


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff")) | TRICKY)
def test_decoding_changes_no_character_that_a_checksum_covers(text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
        assert decode_text(text.encode(encoding), "a") == text


@given(st.binary(max_size=40))
def test_any_bytes_give_tables_or_one_line(tmp_path_factory, data):
    try:
        assert isinstance(read(tmp_path_factory.mktemp("toml"), data), dict)
    except InputError as error:
        assert "\n" not in str(error)
