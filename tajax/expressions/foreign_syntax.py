"""What people bring from R's formulas and from other packages, and what to write here instead."""

import re

_DESIGN = "leave it out of the formula, and pass design=tajax.Design({}=...)"
_MENDS = {
    "cluster": _DESIGN.format("clusters"),
    "weights": _DESIGN.format("weights"),
    "Error|frailty": f"there are no random effects. To allow for clusters, {_DESIGN.format('clusters')}",
    "Surv": 'name the time and the event beside the formula, as in CoxRegression("~ x", time="t", event="d")',
    "cbind": "give one response. For successes and failures, make a row for each, and pass their numbers as counts",
    "factor|as.factor|ordered": "write C(g)",
    "relevel": "write C(g, Treatment('b'))",
    "interaction": "write a:b",
    "ns|rcs": "write cr(x, df=4, constraints='center') for a natural spline",
    "s|pspline": "there are no penalised splines. Write bs(x, df=5), or cr(x, df=4, constraints='center')",
    "cut": "make a column of the intervals, or write comparisons such as I(18 <= x < 65)",
    "ifelse|if_else": "write where(condition, then, otherwise)",
    "pmax|pmin": "write maximum(a, b) or minimum(a, b)",
    "plogis": "write expit(x)",
    "as.numeric|as.integer": "leave it out: a comparison is 0 or 1 already, and so is a column of yes and no",
    "is.na": 'make a column that marks the missing values, or leave their rows out with missing="drop"',
    "Q": "put the name in `backticks`",
    "c": "write a list in square brackets, as in [1, 2]",
}
_CALL = re.compile(r"(?<![\w.])(?:\w+::)?([A-Za-z][\w.]*)\(")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")


def advice_on(text: str) -> str | None:
    """The mend for the first such thing in a text that could not be read."""
    text = _QUOTED.sub("_", text)
    if re.search(r"%in%\s*(c\(|\[)", text):
        return "for %in%, write g in ['a', 'b'], inside I(...) if it is a term"
    for name in _CALL.findall(text):
        for names, mend in _MENDS.items():
            if name in names.split("|"):
                return f"for {name}(), {mend}"
    if re.search(r"(?<![\w.])\(\s*[01]\s*(\+[^()|]*)?\|+\s*\w+\s*\)", text):
        return _MENDS["Error|frailty"]
    return None
