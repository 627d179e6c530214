"""What `lint-imports` does not check of the layout, and the examples in the docstrings."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import xbar_sort as xs

PACKAGE = Path(xs.__file__).parent
FOLDERS = sorted({path.parent for path in PACKAGE.rglob("*.py")})
PUBLIC = {name: getattr(xs, name) for name in xs.__all__}


def test_every_package_is_small_and_says_what_it_owns():
    for folder in FOLDERS:
        assert len(list(folder.glob("*.py"))) <= 20, folder
        text = import_module(".".join(folder.relative_to(PACKAGE.parent).parts)).__doc__
        assert len(text.partition("\n\n")[2]) > 60, folder


def public_calls():
    for name, value in PUBLIC.items():
        if not (inspect.isclass(value) and issubclass(value, Exception)) and name != "Chip":
            yield name, value
        if inspect.isclass(value):
            for base in (base for base in value.__mro__ if base.__module__.startswith("xbar_sort")):
                own = {key: one for key, one in vars(base).items() if inspect.isfunction(one) and key[0] != "_"}
                own.pop("forward", None)  # It is described by the torch layer of the same name.
                yield from ((f"{name}.{key}", one) for key, one in own.items())


def test_every_public_call_describes_its_parameters():
    missing = {}
    for name, value in public_calls():
        section = (inspect.getdoc(value) or "").partition("Parameters\n----------\n")[2]
        described = set(re.findall(r"\w+", " ".join(re.findall(r"^[*\w][\w, *]*", section, re.M))))
        if lacking := set(inspect.signature(value).parameters) - described - {"self"}:
            missing[name] = lacking
    assert not missing


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
