"""Validated settings, and one-line messages for those that are refused."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from xbar_sort.errors import InputError

_Entry = TypeVar("_Entry")
# Far beyond any real setting, and well within what Python can print and a float can hold.
_MAX_DEPTH, _MAX_INT_BITS = 16, 1000


class Config(BaseModel):
    """Frozen settings that refuse unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _read_typed_value(cls, value: Any, info: ValidationInfo) -> Any:
        """Read "none" as None, since TOML has no null, and refuse a boolean in place of a number."""
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, str) and annotation is not str and value.strip().lower() in ("none", "null"):
            return None
        if isinstance(value, bool) and annotation is not bool:
            raise ValueError("true and false are not values of this key")
        return value

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give the keys that were added since a model was pickled their defaults."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})


def check_sizes(value: Any, key: str = "", depth: int = 0) -> None:
    """Refuse nested settings so deep, or with numbers so long, that even a message about them could not be written."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{key:.60} is nested too deeply; write it as in weights.bits=3")
    if isinstance(value, int) and value.bit_length() > _MAX_INT_BITS:
        raise InputError(f"{key:.60} has hundreds of digits; give a smaller number")
    if isinstance(value, Mapping):
        for name, item in value.items():
            check_sizes(item, f"{key}.{name}".removeprefix("."), depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            check_sizes(item, key, depth + 1)


def registered(registry: Mapping[str, _Entry], name: object, what: str) -> _Entry:
    """Look up the decision rule, front-end stage or device model that a user has named as ``what``."""
    if not isinstance(name, str) or name not in registry:
        raise InputError(f"{what} = {name!r:.60}: it should be one of {', '.join(registry)}")
    return registry[name]


def dotted_fields(model: type[BaseModel], prefix: str = "") -> dict[str, bool]:
    """List the dotted key of every setting, with whether its value may be none."""
    keys: dict[str, bool] = {}
    for name, field in model.model_fields.items():
        kinds = getattr(field.annotation, "__args__", (field.annotation,))
        table = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        keys |= dotted_fields(table, f"{prefix}{name}.") if table else {prefix + name: type(None) in kinds}
    return keys


def fix_for_unknown(key: str, model: type[BaseModel], file_keys: Sequence[str]) -> str:
    """Suggest what was meant by a key that is neither the model's nor among ``file_keys``."""
    known, name = [*dotted_fields(model), *file_keys], key.rpartition(".")[2].lower()
    if key in known:
        return "write it without quotes"
    if "." in key and name in file_keys:
        return f"{name} belongs at the top of the file, above the first [table]"
    same_name = [other for other in known if other.rpartition(".")[2] == name]
    close = (
        difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.85)
        or same_name
        or difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5)
        or difflib.get_close_matches(key.partition(".")[0].lower(), list(model.model_fields), n=1, cutoff=0.75)
    )
    if close:
        return f"did you mean {' or '.join(close)}?"
    return f"the top-level keys are {', '.join(model.model_fields)}"


def explain(findings: ValidationError, model: type[BaseModel], file_keys: Sequence[str] = ()) -> str:
    """Turn the first of pydantic's errors into a line that names the key and the fix.

    ``file_keys`` are those that a file may have beside the model's. An unknown key goes first, as it often
    causes the other findings.
    """
    error = min(findings.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    key, value = ".".join(str(part) for part in error["loc"]), error["input"]
    if error["type"] == "extra_forbidden":
        while isinstance(value, dict) and value:
            inner, value = next(iter(value.items()))
            key += f".{inner}"
        return f"unknown key {key!r:.200}; {fix_for_unknown(key, model, file_keys)}"
    if error["type"] == "model_type":
        keys = [other for other in dotted_fields(model) if other.startswith(f"{key}.")]
        return f"{key} is a table; set one of {', '.join(keys)}"
    if error["type"] == "missing":
        return f"{key} is missing; give it a value"
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(value, dict) and error["type"] == "value_error":
        return message
    if message.startswith("it should") and dotted_fields(model).get(key):
        message += ', or "none"'
    return f"{key} = {' '.join(repr(value).split()):.60}: {message.replace('valid tuple', 'list')}"
