"""Reading settings from a file: TOML, or the summary of a draw that is to be repeated."""

import json
from typing import Any

from shardsample import flags
from shardsample.files import storage
from shardsample_jobs.usage import UsageError

_TYPE_NAMES = {str: "text", list: "a list of text", int: "a whole number", bool: "true or false"}
# Where the first run wrote, and how it ran. A repeat must not write over what it checks.
_NOT_REPEATED = ("output", "output_format", "summary", "workers")
_MOST_BYTES = 1 << 30  # A summary lists every group and every input, so it may be large.
_MOST_LEVELS = 100


def read(path: str) -> dict[str, Any]:
    """The values by their keys. A summary also gives `inputs_then`, as it lists them."""
    import tomllib

    version = storage.current_version(storage.as_path(path))
    if version and storage.size_in(version) > _MOST_BYTES:
        raise UsageError(f"{storage.shown(path)}: this is above the limit of 1 GiB for a config")
    data, path = storage.read_all(path), storage.shown(path)
    try:
        text = data.decode("utf-8-sig")
        if text.lstrip().startswith("{"):  # No TOML does.
            return _repeated(path, text)
        return _checked(path, tomllib.loads(text))
    except RecursionError:  # From either parser, or from our own check.
        raise UsageError(f"{path}: this is nested more than {_MOST_LEVELS} levels deep") from None
    except ValueError as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None


def did_you_mean(word: str, known: list[str]) -> str:
    import difflib

    return "".join(f"; did you mean {m}?" for m in difflib.get_close_matches(word, known, 1))


def _checked(path: str, document: dict[str, Any]) -> dict[str, Any]:
    _check_depth(document)
    config = {}
    for given, value in document.items():
        key = "input" if given == "inputs" else given.replace("-", "_")
        if key not in flags.FLAGS:
            raise UsageError(f"{path}: unknown key {given!r}{did_you_mean(key, [*flags.FLAGS])}")
        if key in config:
            raise UsageError(f"{path}: {key} is set twice")
        types = flags.FLAGS[key].types
        mixed = isinstance(value, list) and not all(isinstance(part, str) for part in value)
        if type(value) not in types or mixed:
            wanted = " or ".join(_TYPE_NAMES.get(kind, "a table of sizes") for kind in types)
            wanted = "a whole number, a percentage or a table of sizes" if key == "k" else wanted
            raise UsageError(f"{path}: {given} must be {wanted}, not {value!r}")
        config[key] = value
    return config


def _check_depth(value: object, levels: int = _MOST_LEVELS) -> None:
    """Dotted keys parse at any depth, but the code that reads their tables would overflow."""
    if levels < 0:
        raise RecursionError
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _check_depth(inner, levels - 1)


def _repeated(path: str, text: str) -> dict[str, Any]:
    try:
        summary = json.loads(text)
        options = {key: value for key, value in summary["options"].items() if value is not None}
        inputs = {entry["path"]: entry for entry in summary["inputs"]}
        if isinstance(options.get("k"), list):  # Pairs, since a key may be null.
            options["k"] = {tuple(key): size for key, size in options["k"]}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise UsageError(f"{path}: this is not a summary of release 1.2 or later") from None
    if "state" in options:
        raise UsageError(
            f"{path}: this was drawn with --state, so it rests on earlier runs and cannot be "
            "repeated from its summary; run with that state to write the sample again"
        )
    if options.get("engine") != "spark":  # Only Spark's own readers pick other rows.
        options.pop("engine", None)
    if options.get("allocate") == "each" or not isinstance(options.get("k"), int):
        options.pop("allocate", None)  # It went without saying, and a flag may give another k.
    kept = {key: value for key, value in options.items() if key not in _NOT_REPEATED}
    return _checked(path, kept) | {"inputs_then": inputs}
