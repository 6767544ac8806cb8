"""Feeds odd JSON values and CSV cells to the job, with Python's parsers as the reference.

test_columns.py runs this in a process of its own, so that a crash is a failed test.
"""

import csv
import io
import json
import random
import resource
import sys
from collections import Counter
from pathlib import Path

from shardsample import PriorityReservoir
from shardsample.files.formats.text import scan_columns
from tests.command import attempt, one_line, write

DEEP = "[" * 50_000 + "]" * 50_000
FAMILIES = [
    ['"a"', '"é"', '"\\u00e9"', '""', '"\\u0000"', '"\\ud83d\\ude00"', '"} null"', '"2026-01-02"'],
    ["1", "-0", "0", "9007199254740993", "9223372036854775807", "-9223372036854775808"],
    ["1.0", "0.1", "1E2", "-0.0", "1e-400", "NaN", "Infinity", "-Infinity", "3"],
    ["true", "false"],
]
VALUES = [
    *(value for family in FAMILIES for value in family),
    *('"\\ud800"', '"\\udc00"', "9223372036854775808", "1e400", "1e22", "9" * 400, "9" * 5000),
    *("[]", "[null]", "{}", '{"k": null}', "[[null], {}]", DEEP, "01", "nul", '"\t"', "'a'", ""),
]
LINES = [
    *("null", " null ", "{}", " {} ", "{} null", "{}null", "null null", "null {}", "{}{}", "{},"),
    *('{}{"k": 1}\n{"k":\n{}}', '{"k": 1, "k": 2}', '{"m": 1}', '{"m": [{"k": 1}]}', "{}\0", "{"),
    *('{"m": null}', '{"m": {}, "m": {"k": 1}}', '{"\\u006b": 5}', "\ufeff{}", "{}\rnull", *VALUES),
]
# For a field that is not named. A number that is too long for Python is no fault there.
SKIPPED = [value for value in VALUES if len(value) != 5000] + ["[1,]", '"\\x"', "1.", "-", "[1 2]"]
CELLS = ["", "a", "é", " a ", "007", "NULL", "nan", '""', '"a,b"', '"a\nb"', '"a\r\nb"', '"a""b"']
CELLS += ['5"', '"a"b', "\ufeff", "\0", "'", "a\\b", "\x1a", "\u2028", "x" * 70_000, "x,y"]


class NoAnswerError(Exception):
    """The job must refuse this input."""


def json_case(rng):
    family = [*rng.choice(FAMILIES), "null"]
    values = [rng.choice(family) for _ in range(rng.randrange(1, 40))]
    if rng.random() < 0.3:
        values[rng.randrange(len(values))] = rng.choice(VALUES)
    other = rng.choice(["1", "null", '[null, {"k": [null]}]', '{"k": 1, "m": {"k": 1}}'])
    name, form = rng.choice([("k", '{"o": %s, "k": %s}'), ("m.k", '{"m": {"o": %s, "k": %s}}')])
    lines = [form % (other, value) for value in values]
    for _ in range(rng.choice([0, 0, 1, 2])):
        line = rng.choice(["null", rng.choice(LINES), form % (rng.choice(SKIPPED), "null")])
        lines.insert(rng.choice([0, len(lines), rng.randrange(len(lines))]), line)
    # The first line is ordinary, so that the file is JSON Lines. Later lines begin splits.
    end = rng.choice(["\n", "\r\n"])
    text = end.join([form % (other, '"first"'), *lines]) + rng.choice(["", end])
    return "a.jsonl", text, name, (json_value(x, name) for x in text.split("\n") if x.strip())


def json_value(line, name):
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        raise NoAnswerError from None
    if not isinstance(value, dict | None):
        raise NoAnswerError
    for key in name.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    if isinstance(value, list | dict):
        raise NoAnswerError
    return value


def csv_case(rng):
    widths = rng.choice([[3], [3], [1, 2, 3]])
    cells = rng.sample(CELLS, 3)
    rows = [rng.choices(cells, k=rng.choice(widths)) for _ in range(rng.randrange(1, 40))]
    text = "k,b,c\n" + "a,a,a\n" * 50 + "".join(",".join(row) + "\n" for row in rows)
    name = rng.choice("kbc")
    lines = io.StringIO(text, newline="")
    # A row of only delimiters and spaces is not a record, and the scanner's tests cover those.
    if any(not "".join(row).strip() for row in rows):
        return csv_case(rng)
    return "a.csv", text, name, (row[name] or None for row in csv.DictReader(lines))


def text_of(value):
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, float) and value == value:
        return str(int(value) if value.is_integer() else value)
    return None if value is None else json.dumps(value)


def check(file, text, name, values, rng):
    """Returns whether the job gave a result."""
    flags = [write(file, text), "--seed", 1, "--workers", 1, "--encoding", "utf-8"]
    flags += [
        "--format",
        file[2:],
        "--skip-rows",
        0,
        "--split-size",
        len(text) // rng.randrange(1, 6) + 1,
    ]
    grouped = attempt(*flags, "-k", 1, "--by", name, "--summary", "summary.json")
    try:
        values = list(values)
    except NoAnswerError:
        assert ", line " in one_line(grouped)
        return False
    assert grouped.code == 0, grouped.err
    groups = json.loads(Path("summary.json").read_text())["groups"]
    assert {g["key"][name]: g["seen"] for g in groups} == Counter(map(text_of, values))
    if file == "a.jsonl":
        by_id = attempt(*flags, "-k", 1, "--row-id", name)
        if {type(value) for value in values} <= {str, int}:
            ids = list(map(text_of, values))
            expected = PriorityReservoir(1, seed=1).extend(ids, row_ids=ids).sample()
            assert [text_of(json_value(by_id.out, name))] == expected
        else:
            assert ", line " in one_line(by_id)
    return True


def counting(function, tally):
    def counted(*arguments):
        tally["slow calls"] += 1
        return function(*arguments)

    return counted


def main(seed, trials):
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (60 + trials // 10, 60 + trials // 10))
    csv.field_size_limit(1 << 20)
    rng, tallies = random.Random(seed), {}
    for case, owner, slow in (
        (json_case, scan_columns, "json_object"),
        (csv_case, scan_columns, "_transposed"),
    ):
        tally = tallies[case.__name__] = Counter()
        setattr(owner, slow, counting(getattr(owner, slow), tally))
        for _ in range(trials):
            before = tally["slow calls"]
            if check(*case(rng), rng):
                tally["in bulk" if tally["slow calls"] == before else "slowly"] += 1
            else:
                tally["refused"] += 1
    print(json.dumps(tallies))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
