"""Several functionals side by side, and new parameters from arithmetic on theirs."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import ClassVar

from tajax.data.table import Needs
from tajax.engine.arrays import Bounds
from tajax.errors import TajaxError, unknown
from tajax.expressions.expression import normal_name, one_parameter, parse_expression
from tajax.functionals.interface import Functional
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue


def labelled(label: str, parameters: Mapping[str, DrawValue]) -> dict[str, DrawValue]:
    return {label if len(parameters) == 1 else f"{label}[{name}]": value for name, value in parameters.items()}


def with_further(parameters: dict[str, DrawValue], label: str, others: Mapping[str, DrawValue]) -> dict[str, DrawValue]:
    further = labelled(label, others)
    if parameters.keys() & further.keys():
        raise TajaxError(f"The name {label!r} in also is that of another parameter. Choose a different one.")
    return parameters | further


def joint_needs(functionals: Sequence[Functional], available: Sequence[str]) -> Needs:
    """The columns of all. One may have empty cells only if every functional that reads it allows them."""
    each = [functional.needs(available) for functional in functionals]
    needs = functools.reduce(operator.or_, each)
    if any(set(needs.may_be_empty) & set(one.columns) - set(one.may_be_empty) for one in each):
        raise TajaxError("A further functional cannot read an outcome with missing values. Fit it by itself.")
    # Ranks are no numbers to a functional that did not ask for them.
    unranked = {name for one in each for name in one.columns if name not in one.ranked}
    ranked = tuple(name for name in needs.ranked if name not in unranked)
    return dataclasses.replace(needs, ranked=ranked, tied=needs.tied + needs.ranked)


@dataclasses.dataclass(frozen=True)
class Together(Functional):
    """A functional, if any, under its own names, and others under their labels."""

    kind: ClassVar[str] = "together"
    takes_batches: ClassVar[bool] = True
    main: Functional | None
    others: Mapping[str, Functional]

    @property
    def parts(self) -> list[Functional]:
        return [*([] if self.main is None else [self.main]), *self.others.values()]

    def needs(self, available: Sequence[str]) -> Needs:
        return joint_needs(self.parts, available)

    def with_columns(self, available: Sequence[str]) -> "Together":
        others = {label: other.with_columns(available) for label, other in self.others.items()}
        return Together(self.main and self.main.with_columns(available), others)

    def describe(self) -> dict[str, object]:
        others = {label: other.describe() for label, other in self.others.items()}
        return (self.main.describe() if self.main else {"kind": self.kind}) | {"also": others}

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        parameters = {} if self.main is None else dict(self.main.recipe(sample))
        for label, other in self.others.items():
            parameters = with_further(parameters, label, other.recipe(sample))
        return parameters


@dataclasses.dataclass(frozen=True)
class Derived(Functional):
    """The parameters of a functional, and new ones that are arithmetic on them. Any of them can take the prior.

    Args:
        of: A functional, or several by name. Those are named as in `also`: by the name alone if they have one
            parameter, and else like `name[parameter]`.
        parameters: For each new name, an expression of the parameters before it.
        bounds: (lower, upper) for a new parameter whose range is narrower than its expression shows.

    >>> import tajax
    >>> from tajax.functionals import Mean
    >>> rate = Derived({"clicks": Mean("c"), "views": Mean("v")}, {"rate": "clicks / views"})
    >>> tajax.plug_in({"c": [1, 3], "v": [4, 12]}, rate)
    {'clicks': 2.0, 'views': 8.0, 'rate': 0.25}
    """

    kind: ClassVar[str] = "derived"
    takes_batches: ClassVar[bool] = True
    of: Functional | Mapping[str, Functional]
    parameters: Mapping[str, str]
    bounds: Mapping[str, Bounds] | None = None

    def __post_init__(self) -> None:
        inner = list(self.of.values()) if isinstance(self.of, Mapping) else [self.of]
        if not inner or not all(isinstance(each, Functional) for each in inner):
            raise TajaxError(f"Derived needs a functional, or a mapping of named ones, not {self.of!r:.60}.")
        texts = [*self.parameters, *self.parameters.values()] if isinstance(self.parameters, Mapping) else []
        if not texts or not all(isinstance(text, str) for text in texts):
            raise TajaxError('Derived needs its new parameters as text, such as {"odds_ratio": "exp(smoke)"}.')
        for name, text in self.parameters.items():
            if not (expression := parse_expression(text)).names() or not expression.is_one_number:
                raise TajaxError(f"{name!r} must be arithmetic on the parameters, which {text!r:.60} is not.")
        for name, ends in (self.bounds or {}).items():
            if name not in self.parameters:
                raise unknown("derived parameter in bounds:", name, self.parameters)
            is_pair = isinstance(ends, Sequence) and len(ends) == 2 and all(isinstance(x, numbers.Real) for x in ends)
            if not is_pair or not ends[0] < ends[1]:
                raise TajaxError(f"The bounds of {name!r} must be (lower, upper), not {ends!r:.60}.")

    @property
    def parts(self) -> list[Functional]:
        return [Together(None, self.of) if isinstance(self.of, Mapping) else self.of]

    def needs(self, available: Sequence[str]) -> Needs:
        return self.parts[0].needs(available)

    def with_columns(self, available: Sequence[str]) -> Functional:
        if isinstance(self.of, Mapping):
            return dataclasses.replace(self, of=Together(None, self.of).with_columns(available).others)
        return dataclasses.replace(self, of=self.of.with_columns(available))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        values = dict(self.parts[0].recipe(sample))
        for name, text in self.parameters.items():
            if normal_name(name) in values:
                raise TajaxError(f"There is already a parameter {name!r}. Give the derived one another name.")
            formula = parse_expression(text).substituted(lambda x: values[one_parameter(x, list(values))].expression)
            value = values[normal_name(name)] = DrawValue(formula)
            if self.bounds and name in self.bounds:
                sample.restrict(value, self.bounds[name])
        return values
