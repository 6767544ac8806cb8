"""What a condition may say, and what is said of one that may not."""

import pickle
import subprocess
import sys

import pytest

from shardsample.files import InputError, where


@pytest.mark.parametrize(
    ("texts", "meaning"),
    [
        (["a>1", " (a > 1.0) ; -- why", "1 < a", "not not a > +1"], '(1 < "a")'),
        (["a <> -0.0", "a != 0", "not a == 0e3"], '(NOT ("a" = 0))'),
        (["a in (2, 1e2, 2.0)", "a IN (100, 2)"], '("a" IN (100, 2))'),
        (["a in ('x', null)"], """(("a" IN ('x')) OR ("a" = NULL))"""),
        (["a between b and 2"], '(("b" <= "a") AND ("a" <= 2))'),
        (["a and (b and c)"], '(("a" = TRUE) AND ("b" = TRUE) AND ("c" = TRUE))'),
        (["-a + b * 2 % 3 = 1 / c"], '(((-1 * "a") + (("b" * 2) % 3)) = (1 / "c"))'),
        (["a % 3 * 2 - 1 - b = 0"], '((((("a" % 3) * 2) - 1) - "b") = 0)'),
        (['"x ""y""".z is not null'], '(NOT ("x ""y"".z" IS NULL))'),
        (
            [r"a not like 'it''s\!%_' escape '!'"],
            r"""(NOT ("a" LIKE 'it''s\\\%_' ESCAPE '\'))""",
        ),
        (
            [
                "a = date '2024-01-31'",
                "a = '2024-01-31'::date",
                "a = timestamptz '2024-01-31T01:00:00+01'",
                "a = cast('2024-01-31 00:00' as timestamp)",
                "a = date '2024-03-01' - 30",
                "a = date '2024-02-01' - interval '24 hours'",
                "a = date '2024-01-31' + interval 1 month - interval '29' day",
                "a = date '2024-01-29' + interval 1 day 24 hours",
                "a = date '2023-01-30' + 1 + interval 1 year",
            ],
            """("a" = TIMESTAMP '2024-01-31 00:00:00')""",
        ),
    ],
)
def test_the_meaning_that_states_hold_never_changes(texts, meaning):
    assert {where.parse(text).meaning for text in texts} == {meaning}


def test_columns_are_named_as_they_were_typed():
    condition = where.parse('Date = year and "a b" < a.b.c.d.e.F or Date in (user, 1)')
    assert condition.columns == ("Date", "year", "a b", "a.b.c.d.e.F", "user")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (" ", "the condition is empty"),
        ("a = 1; drop table b", "character 6: a second statement"),
        ("a in (select 1)", "character 7: a query is not allowed"),
        ("a in (from b)", "is not allowed|incomplete or wrong"),
        ("a < random()", "character 5: the function random is not allowed"),
        ("read_text('x') = a", "character 1: the function read_text"),
        ("mod(a, 2) = 1", "the function mod"),
        ("a < current_date", "`CURRENT_DATE` is not allowed"),
        ("b and a || 'x' = 'y'", r"character 7: `a \|\| 'x'` is not allowed"),
        ("a::int = 1", "is not allowed"),
        ("a[1] = 1", "is not allowed"),
        ("a.* = 1", "is not allowed|incomplete or wrong"),
        ("a = ?", "is not allowed"),
        ("a in b", "is not allowed"),
        ("a in ()", "is not allowed"),
        ("a between symmetric 2 and 1", "is not allowed|is not true or false"),
        ("1 < a < 3", "is not allowed"),
        ("a + 1", "`a \\+ 1` is not true or false"),
        ("a = = 1", "character 5: the SQL is incomplete or wrong at `=`"),
        ("a = 1 and\nb >", "character 13: the SQL is incomplete"),
        ("(a = 1", "incomplete or wrong"),
        ("ship mode = 'x'", 'character 6: .*"double quotes"'),
        ("a = 10k", "character 7"),
        ("a = 1 limit 5", "character 7"),
        ("a = 'x' and b = 'y", "character 17: a quote or a comment is never closed"),
        ("`a` = 1", "not in backticks"),
        ("WHERE a = 1", "leave out the word WHERE"),
        ("a = date '2023-02-29'", "character 10: `'2023-02-29'` is not a valid date"),
        ("a = date '2024-01-31 09:30'", "is not a valid date"),
        ("a = date '2024-01-31' * 2", "cannot change a date"),
        ("a = date '2024-01-31' + b", "cannot change a date"),
        ("a = date '9999-12-31' + 1", "years 1 to 9999"),
        ("a + interval 1 day > b", "is not allowed"),
        ("a = 1e999999", "too many digits"),
        ("a like b", "`b` must be text"),
        ("a like 'x!' escape '!'", "ends with its escape character"),
        ("a like 'x' escape 'ab'", "one character"),
        ("a = '\udcff'", "character 6: this is not valid Unicode"),
        ("a = '\x1b[31m' +", "incomplete"),
        pytest.param("(" * 2000 + "a" + ")" * 2000, "nested too deeply", id="brackets"),
        pytest.param("a" + " + 1" * 150 + " = 1", "nested too deeply", id="sum"),
        pytest.param("(" * 25 + "a" + " is true)" * 25, "nested too deeply", id="is true"),
        pytest.param("a" + " or a" * 20_001, "more than 20,000 ANDs and ORs", id="ors"),
        pytest.param(f"a like '{'_' * 200_000}'", "may have 10,000 characters", id="like"),
        *(
            (f"a > date '2024-01-10' {step}", "character 25: give each INTERVAL one count and unit")
            for step in [
                "- interval 1 day 2 hours",
                "- interval '1' day '2' hour",
                "- interval -1 day 2 hours",
                "- interval 1 day interval 2 hours",
                "+ interval 1 year 1 month",
                "+ interval '1 day 12:00:00'",
                "- interval '1 day ago'",
            ]
        ),
    ],
)
def test_anything_else_is_refused_in_one_plain_line(text, said, capfd):
    with pytest.raises(InputError, match=said) as caught:
        where.parse(text)
    assert str(caught.value).startswith("where")
    assert str(caught.value).isprintable()
    assert capfd.readouterr() == ("", "")


def test_a_program_may_write_a_long_condition():
    condition = where.parse(" or ".join(f"a = {number}" for number in range(1500)))
    assert pickle.loads(pickle.dumps(condition)).root == condition.root


def test_a_worker_needs_no_parser_and_the_import_no_arrow():
    program = """
import pickle, sys
condition = pickle.load(sys.stdin.buffer)
assert "pyarrow" not in sys.modules
import pyarrow
assert condition.matches({"a": pyarrow.array([1, 2])}, 2).tolist() == [False, True]
assert "sqlglot" not in sys.modules
"""
    sent = pickle.dumps(where.parse("a > 1"))
    subprocess.run([sys.executable, "-c", program], input=sent, check=True)
