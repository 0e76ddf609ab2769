"""The notation of formulas and filters, and the refusal of all else."""

import random

import pytest

from walkfit_core.errors import InputError
from walkfit_core.expressions import tree
from walkfit_core.expressions.parser import parse_duration, parse_filter, parse_formula
from walkfit_core.expressions.terms import expand, has_intercept
from walkfit_core.expressions.tree import Expression


def terms(formula, dot=()):
    return [":".join(factor.name for factor in term) for term in expand(parse_formula(formula), dot)]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ a*b", ["a", "b", "a:b"]),
        ("y ~ a:b + b:a + a + a", ["a", "a:b"]),
        ("y ~ (a + b + c)^2 - b:a", ["a", "b", "c", "a:c", "b:c"]),
        ("y ~ (a + b)**20", ["a", "b", "a:b"]),
        ("y ~ a*b:c", ["a", "b:c", "a:b:c"]),
        ("y ~ . - b + .:d", ["a", "a:d", "b:d"]),
        (
            "y ~ `PT08.S1(CO)` + Q('a b') + Sepal.Length + größe",
            ["PT08.S1(CO)", "a b", "Sepal.Length", "größe"],
        ),
        ("y ~ np.log(`CO(GT)`+1) + C(g,ref='x')", ["log(`CO(GT)` + 1)", "C(g)"]),
        ("y ~ I(-2**-a - (b - c)/(d*e))", ["I(-2 ** (-a) - (b - c) / (d * e))"]),
        ("y ~ bs(x, knots=c(1, -2), degree=2)", ["bs(x, degree=2, knots=[1, -2])"]),
        ("y ~ 1", []),
    ],
)
def test_the_terms_of_a_formula(formula, expected):
    assert terms(formula, ["a", "b"]) == expected
    assert parse_formula(str(parse_formula(formula))) == parse_formula(formula)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("a", None),
        ("0 + a", False),
        ("a - 1", False),
        ("-1 + a", False),
        ("a + -1", False),
        ("a - 0", True),
        ("0 + a + 1", True),
    ],
)
def test_the_last_0_or_1_decides_the_intercept(right, expected):
    assert has_intercept(parse_formula(f"y ~ {right}")) is expected


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("a>0 & !(b<1 | c=='x\"')", 'a > 0 and not (b < 1 or c == "x\\"")'),
        ("0 < a <= 5", "0 < a and a <= 5"),
        ("'2024-01-01' <= t", 't >= "2024-01-01"'),
        ("g not in ('a', 'b') or `in` in [1]", 'not g in ["a", "b"] or `in` in [1]'),
    ],
)
def test_a_filter_is_written_in_one_way(given, written):
    assert str(parse_filter(given)) == written
    assert parse_filter(written) == parse_filter(given)


@pytest.mark.parametrize(
    ("formula", "complaint"),
    [
        ("a + b", "needs a target"),
        ("y ~", "ends too early"),
        ("y ~ (a", "ends too early"),
        ("y ~ a ~ b", "out of place at character 7"),
        ("y ~ PT08.S1(CO)", "no function 'PT08.S1'.*backticks"),
        ("y ~ 'a b'", "backticks"),
        ("y ~ a / b", "inside I"),
        ("y ~ 2 * a", "0 or 1"),
        ("y ~ (0 + a):b", "0 or 1"),
        ("y ~ a**0.5", "highest order"),
        ("a + b ~ c", "one target"),
        ("y ~ I(pi)", "names no column"),
        ("y ~ log(C(a))", "whole term"),
        ("y ~ hour(t + 1)", "one column"),
        ("y ~ C(a, levels=[1])", "takes only ref="),
        ("y ~ bs(x)", "needs df= or knots="),
        ("y ~ bs(x, df=2)", "from its degree"),
        ("y ~ bs(x, df=1e9)", "from its degree"),
        ("y ~ bs(x, df=4, df=5)", "once at most"),
        ("y ~ bs(x, df=4, knots=[1, 2])", "only one of"),
        ("y ~ bs(x, knots=[1, 1])", "must all differ"),
        ("y ~ bs(x, knots=[1], lower_bound=2)", "between its bounds"),
        ("y ~ I(a * 1e999)", "too large"),
        ("y ~ `a\x1b[2Jb`", "control character"),
    ],
)
def test_a_formula_that_means_nothing_is_refused_with_its_cause(formula, complaint):
    with pytest.raises(InputError, match=f"--formula cannot be used: .*{complaint}"):
        parse_formula(formula)


@pytest.mark.parametrize(
    ("condition", "complaint"),
    [
        ("a", "needs a comparison"),
        ("a > 0 and b", "needs a comparison"),
        ("t > 2024-01-31", "put a date in quotes"),
        ("a = 1", "write =="),
        ("1 < 2", "names no column"),
        ("g > 'x'", "takes a number, or a time"),
        ("t > '2024-02-30'", "no such time"),
        ("a + 1 == 'x'", "compared with a column"),
        ("g in [1, 'a']", "all numbers or all text"),
        ("g in []", "empty"),
        ("g == 'x", "quotation at character 6"),
    ],
)
def test_a_filter_that_means_nothing_is_refused_with_its_cause(condition, complaint):
    with pytest.raises(InputError, match=f"--where cannot be used: .*{complaint}"):
        parse_filter(condition)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').getcwd()",
        "eval('1')",
        "a.__class__()",
        "(lambda: 1)()",
        "[b for b in a]",
        "a[0]",
        "{a}",
        "@a",
        "a; DROP TABLE log",
        "(SELECT a FROM log)",
        "np.load('a')",
    ],
)
def test_code_is_refused(code):
    for parse, text in (
        (parse_formula, f"y ~ {code}"),
        (parse_formula, f"y ~ I({code})"),
        (parse_filter, f"{code} > 0"),
    ):
        with pytest.raises(InputError, match="cannot be used"):
            parse(text)


def names(count):
    return " + ".join(f"x{index}" for index in range(count))


@pytest.mark.parametrize(
    ("formula", "complaint"),
    [
        ("y ~ " + "a + " * 10**6, "characters"),
        ("y ~ " + "a + " * 3000 + "a", "parts"),
        ("y ~ " + "(" * 5000 + "a" + ")" * 5000, "nested"),
        ("y ~ " + "log(" * 2000 + "a" + ")" * 2000, "nested"),
        ("y ~ I(" + "-" * 5000 + "a)", "nested"),
        ("y ~ I(" + "a**" * 5000 + "a)", "nested"),
        ("y ~ I(" + "a+" * 5000 + "a)", "nested"),
        ("y ~ " + '"' + '\\"' * 9000, "quotation"),
        (f"y ~ ({names(40)})**20", "too many terms"),
        (f"y ~ ({names(8)})**1e300", "6 factors"),
        (f"y ~ ({names(900)}):({names(900)})", "too many terms"),
        ("y ~ " + "*".join(f"x{index}" for index in range(60)), "6 factors"),
        ("y ~ " + " + ".join(["(.:. - .:.)"] * 100), "too many terms"),
    ],
    ids=lambda text: text[:20],
)
def test_an_oversized_formula_is_refused(formula, complaint):
    with pytest.raises(InputError, match=complaint):
        terms(formula, [f"x{index}" for index in range(100)])


def test_any_text_is_either_refused_or_read_back_from_its_tree():
    words = [
        *"ab~+-*:.(),01`'<![]/%",
        "**",
        "==",
        " in ",
        " and ",
        "not ",
        "I(",
        "C(",
        "bs(",
        "log(",
        "df=",
        "a",
        "b",
    ]
    draw, accepted = random.Random(0), 0
    for _ in range(2000):
        text = "".join(draw.choices(words, k=draw.randint(1, 6)))
        for parse, whole in ((parse_formula, f"y~{text}"), (parse_filter, f"a<{text}")):
            try:
                found = parse(whole)
            except InputError:
                continue
            accepted += 1
            assert parse(str(found)) == found, whole
    assert accepted > 50


def test_any_tree_is_either_refused_or_can_be_written_and_expanded():
    ops = [
        *tree.BINDING,
        *tree.FUNCTIONS[:1],
        "hour",
        "I",
        "C",
        "bs",
        "ref",
        "df",
        "knots",
        "without",
        ".",
        "eval",
    ]
    draw, accepted = random.Random(0), 0

    def node(depth):
        if not depth or draw.random() < 0.4:
            return Expression(
                draw.choice(["column", "column", "number", "text"]), text="a", number=draw.choice([1, 4])
            )
        return Expression(draw.choice(ops), tuple(node(depth - 1) for _ in range(draw.randint(0, 3))))

    for _ in range(1500):
        formula, condition = Expression("~", (Expression("column", text="y"), node(3))), node(2)
        for check, found in ((tree.check_formula, formula), (tree.check_filter, condition)):
            try:
                check(found)
            except InputError:
                continue
            accepted += 1
            assert "eval" not in str(found)
            assert found is condition or all(expand(found, ["b"]))
    assert accepted > 50


def test_durations():
    assert list(map(parse_duration, ["30d", "1.5h", "2w", "90 min", "45s"])) == [
        2592e3,
        5400,
        1209600,
        5400,
        45,
    ]
    for text in ("30", "0d", "-1d", "1M", "infd", "1y"):
        with pytest.raises(InputError, match="--last cannot take"):
            parse_duration(text)
