"""Read the command line, and any config file that it names, into the job's `Settings`.

Flags and config files give values under the same keys, and a flag overrides the file. A config file
is TOML, or the summary of a draw that is to be repeated. On Beam, the words that are Beam's own
options are set aside for it.
"""

import argparse
import json
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from shardsample import flags
from shardsample.files import storage
from shardsample_jobs import settings
from shardsample_jobs.settings import Settings
from shardsample_jobs.usage import UsageError, parser

_PACKAGES = {"beam": "apache_beam", "spark": "pyspark"}
_SWITCHES = [flag.name for flag in flags.FLAGS.values() if flag.value is None]
# A size among the flags takes the place of these keys of a config file.
_REPLACES = {
    "k": ("split", "rest", "folds"),
    "split": ("k", "allocate", "folds"),
    "folds": ("k", "allocate", "split", "rest", "at_least"),
}
_TYPE_NAMES = {str: "text", list: "a list of text", int: "a whole number", bool: "true or false"}
# Where the first run wrote, and how it ran. A repeat must not write over what it checks.
_NOT_REPEATED = ("output", "output_format", "summary", "workers")
_MOST_BYTES = 1 << 30  # A summary lists every group and every input, so it may be large.
_MOST_LEVELS = 100


def parse(argv: Sequence[str], engine: str | None = None) -> Settings:
    """Turn the words of a command into settings. A script that fixes the `engine` gives it."""
    ours = parser()
    names = list(ours._option_string_actions)
    words, switches = _respell(argv, names)
    values, unknown = _values(ours, words)
    if engine and values.setdefault("engine", engine) != engine and "--engine" in " ".join(words):
        raise UsageError(f"this script runs on {engine}; use `shardsample` to choose the engine")
    beam_options: list[str] = []
    if (engine or values.get("engine")) == "beam":
        words, beam_options = _separate_beam_options(words, names)
        values, unknown = _values(ours, words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        raise UsageError(f"unknown option {flag}{_did_you_mean(flag, names)}")
    if engine:
        values["engine"] = engine
    return settings.build(values | switches, tuple(beam_options))


def require_engine(engine: str) -> None:
    """Refuse an engine whose library is not installed."""
    if engine in _PACKAGES and find_spec(_PACKAGES[engine]) is None:
        raise UsageError(
            f"--engine {engine} needs the extra shardsample[{engine}], which is not installed"
        )


def _respell(argv: Sequence[str], names: list[str]) -> tuple[list[str], dict[str, bool]]:
    """Give the words as argparse wants them, and the switches that were given a value.

    Dataflow's templates can pass only `--name=value`, with underscores, even for a switch.
    """
    words, switches = [], {}
    for word in argv:
        name, equals, value = word.partition("=")
        flag = name.replace("_", "-") if name.startswith("--") else name
        if flag in _SWITCHES and equals:
            if value.lower() not in ("true", "false"):
                raise UsageError(f"{flag} must be true or false, not {value!r}")
            switches[flag[2:].replace("-", "_")] = value.lower() == "true"
        else:
            words.append(flag + equals + value if flag in names else word)
    return words, switches


def _values(ours: argparse.ArgumentParser, words: list[str]) -> tuple[dict[str, Any], list[str]]:
    """Give the flags' values laid over the config file's, and the flags that are not ours."""
    last = words.index("--") if "--" in words else len(words)
    namespace, rest = ours.parse_known_args(words[:last])
    given = vars(namespace)
    unknown = [word for word in rest if word.startswith("-") and word != "-"]
    # argparse takes only the first run of positional words, so the later runs are in `rest`.
    paths = [*given.pop("paths", ()), *(w for w in rest if w not in unknown), *words[last + 1 :]]
    if paths:
        given["input"] = [*paths, *given.get("input", ())]
    config = _read_config(given["config"]) if "config" in given else {}
    replaced = [key for size, keys in _REPLACES.items() if size in given for key in keys]
    return {key: value for key, value in config.items() if key not in replaced} | given, unknown


def _did_you_mean(word: str, known: list[str]) -> str:
    """Word a hint of the known word that is nearest, or nothing if none is near."""
    import difflib

    return "".join(f"; did you mean {m}?" for m in difflib.get_close_matches(word, known, 1))


def _read_config(path: str) -> dict[str, Any]:
    """Give a config file's values under their keys."""
    import tomllib

    version = storage.current_version(storage.as_path(path))
    if version and storage.size_in(version) > _MOST_BYTES:
        raise UsageError(f"{storage.shown(path)}: this is above the limit of 1 GiB for a config")
    data, path = storage.read_all(path), storage.shown(path)
    try:
        text = data.decode("utf-8-sig")
        if text.lstrip().startswith("{"):  # No TOML begins so.
            return _config_of_summary(path, text)
        return _checked_config(path, tomllib.loads(text))
    except RecursionError:  # From either parser, or from our own check.
        raise UsageError(f"{path}: this is nested more than {_MOST_LEVELS} levels deep") from None
    except ValueError as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None


def _config_of_summary(path: str, text: str) -> dict[str, Any]:
    """Give the values that repeat a summary's draw, and its inputs under `inputs_then`."""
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
    return _checked_config(path, kept) | {"inputs_then": inputs}


def _checked_config(path: str, document: dict[str, Any]) -> dict[str, Any]:
    """Check a config's keys and the types of its values, and spell each key in one way."""
    _check_depth(document)
    config = {}
    for given, value in document.items():
        key = "input" if given == "inputs" else given.replace("-", "_")
        if key not in flags.FLAGS:
            raise UsageError(f"{path}: unknown key {given!r}{_did_you_mean(key, [*flags.FLAGS])}")
        if key in config:
            raise UsageError(f"{path}: {key} is set twice")
        types = flags.FLAGS[key].types
        mixed = isinstance(value, list) and not all(isinstance(part, str) for part in value)
        if type(value) not in types or mixed:
            wanted = " or ".join(_TYPE_NAMES.get(kind, "a table of sizes") for kind in types)
            if key == "k":
                wanted = "a whole number, a percentage or a table of sizes"
            raise UsageError(f"{path}: {given} must be {wanted}, not {value!r}")
        config[key] = value
    return config


def _check_depth(value: object, levels: int = _MOST_LEVELS) -> None:
    """Refuse deep nesting. Dotted keys parse at any depth, but reading them would overflow."""
    if levels < 0:
        raise RecursionError
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _check_depth(inner, levels - 1)


def _separate_beam_options(
    words: Sequence[str], our_flags: list[str]
) -> tuple[list[str], list[str]]:
    """Give our words, and then Beam's. Its own parser says which of its flags take a value."""
    import logging
    import warnings

    require_engine("beam")
    # On import, Beam warns of optional parts that the job does not use.
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        from apache_beam.options.pipeline_options import PipelineOptions

    logging.disable(logging.NOTSET)

    takes_value: dict[str, bool] = {}
    for options in PipelineOptions.__subclasses__():
        parser = argparse.ArgumentParser(add_help=False)
        parser.add_value_provider_argument = parser.add_argument  # type: ignore[attr-defined]
        options._add_argparse_args(parser)
        takes_value |= {flag: a.nargs != 0 for flag, a in parser._option_string_actions.items()}
    has_runner = any(word.partition("=")[0] == "--runner" for word in words)
    ours: list[str] = []
    beams: list[str] = []
    remaining = list(reversed(words))
    while remaining:
        word = remaining.pop()
        flag, equals, _ = word.partition("=")
        # A runner may define options that the SDK does not know, but a misspelling stays an error.
        is_runners = has_runner and equals and flag[:2] == "--" and not _is_near(flag, our_flags)
        if word == "--":
            return [*ours, word, *reversed(remaining)], beams
        if flag in our_flags or not (flag in takes_value or is_runners):
            ours.append(word)
            continue
        beams.append(word)
        if not equals and takes_value[flag] and remaining and remaining[-1][:2] != "--":
            beams.append(remaining.pop())
    return ours, beams


def _is_near(flag: str, our_flags: list[str]) -> bool:
    """Tell whether a flag looks like a misspelling of one of ours."""
    return bool(_did_you_mean(flag.lstrip("-"), [ours.lstrip("-") for ours in our_flags]))
