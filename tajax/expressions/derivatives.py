"""The slope of an expression in one of its names, as another expression."""

import functools

from tajax.expressions.expression import LOGARITHMS, Expression, parse_expression

# The partial derivatives in the operands a and b.
_PARTIALS = {
    "add": ("1", "1"), "subtract": ("1", "-1"), "multiply": ("b", "a"), "divide": ("1 / b", "-a / b**2"),
    "power": ("b * a**(b - 1)", "a**b * log(a)"), "negative": ("-1",), "positive": ("1",),
    "abs": ("(a > 0) - (a < 0)",), "cos": ("-sin(a)",), "sin": ("cos(a)",), "sqrt": ("0.5 / sqrt(a)",),
    "exp": ("exp(a)",), "expm1": ("exp(a)",), "expit": ("expit(a) * expit(-a)",), "tanh": ("1 - tanh(a)**2",),
    "log1p": ("1 / (1 + a)",), "maximum": ("a > b", "a <= b"), "minimum": ("a < b", "a >= b"),
} | {name: (f"{factor!r} / a",) for name, factor in LOGARITHMS.items()}  # fmt: skip


def has_steps(expression: Expression, name: str) -> bool:
    """Whether the name is inside a comparison, logic, `floor` or the test of a `where`."""
    operands = expression.operands
    stepping = () if expression.operation in _PARTIALS else operands
    if expression.operation == "where":
        stepping = operands[:1]
    return any(name in part.names() for part in stepping) or any(has_steps(part, name) for part in operands)


def derivative(expression: Expression, name: str) -> Expression:
    """For an expression without steps in that name."""
    if expression.plain_name == name or name not in expression.names():
        return Expression.number(expression.plain_name == name)
    operation, operands = expression.operation, expression.operands
    if operation == "where":
        return Expression("where", (operands[0], *(derivative(part, name) for part in operands[1:])))
    if operation == "power" and operands[1].operation == "number":  # a whole power stays one, and so cheap
        if not (power := operands[1].value):
            return Expression.number(0)
        partials = [parse_expression(f"{power!r} * a**{power - 1!r}")]
    else:
        partials = list(map(parse_expression, _PARTIALS[operation]))
    given = dict(zip("ab", operands, strict=False))
    terms = [
        Expression("multiply", (partial.substituted(given.get), derivative(part, name)))
        for partial, part in zip(partials, operands, strict=False)
        if name in part.names()
    ]
    return functools.reduce(lambda total, term: Expression("add", (total, term)), terms)
