"""The data as a recipe sees them. Asking a `Sample` for inputs, and fitting stages to it, writes the recipe down."""

import copy
import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from tajax.data.codings import warn_of_the_case
from tajax.data.inputs import Input
from tajax.data.table import Table
from tajax.engine.arrays import UNBOUNDED, Bounds, Columns
from tajax.engine.padding import pad
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.formula.formula import Formula, Variable
from tajax.recipes.python_function import PythonCall
from tajax.recipes.stage import Stage, fixed_value
from tajax.recipes.terms import Terms
from tajax.recipes.values import DrawValue, Leaf, RowValue, apply, leaves, of_rows, varies

ColumnBounds: TypeAlias = Callable[[str], Bounds]
_LARGEST_LOG_OFFSET = 80.0  # no exposure is 10³⁵, and float32 ends soon after


class DependsOn(enum.Enum):
    """What of a distribution a stage's estimates depend on."""

    MOMENTS = enum.auto()  # the first three of the columns, which a mixture gives exactly
    TAILS = enum.auto()  # those too, but mostly through values that the sample may lack
    WEIGHTS = enum.auto()  # smoothly, so that they cannot be discrete
    RANKS = enum.auto()  # so that they jump from one observed value to the next
    UNKNOWN = enum.auto()  # as for a user's function


@dataclasses.dataclass(frozen=True)
class Traits:
    """What the host knows of a stage. Made-up rows and the competitors follow from these."""

    size: int  # of its unknowns, with the padding
    start: np.ndarray | None = None  # their values on the data, without it; None if there are no equations
    has_loss: bool = False
    depends_on: DependsOn = DependsOn.WEIGHTS  # for tails and ranks, the default makes up rows
    atoms_needed: int = 1  # to determine it
    lightest_weight: float = 1.0  # atoms much lighter than this share of the total cannot move it
    # What it summarises or explains, and by what. None if, like a user's function, it cannot tell.
    outcomes: tuple[Expression, ...] | None = ()
    terms: Terms | None = None
    responses: tuple[str, ...] = ()  # the columns that it regresses on others
    compares: tuple[Expression, ...] = ()  # the indicators of the groups that it singles out, other than its own


class Summary(NamedTuple):
    """An estimate that is a plain summary of one column of F, for which more may be known exactly."""

    kind: Literal["mean", "variance", "quantile"]
    column: str
    level: float = 0.5
    is_of_a_group: bool = False


class Share(NamedTuple):
    """A value that is P(event | given), with its odds multiplied by a constant. Both are expressions of columns."""

    event: Expression
    given: Expression
    odds: float


class Separation(NamedTuple):
    """A fit that has no finite solution on the data alone. Made-up rows give it one."""

    message: str
    infinite: frozenset[Leaf]  # of its estimates


class Unseen(NamedTuple):
    """Kinds of row that decide some estimates, and that a sample may lack. No change of its weights would show them."""

    kinds: list[Table]  # each is of real rows, with the `changed` columns set to such values
    changed: tuple[str, ...]
    lacking_for: frozenset[Leaf]  # the estimates for which this sample has too few of some kind
    weight: float  # of each kind, in real rows


@dataclasses.dataclass
class Draft:
    """A recipe so far."""

    table: Table
    reference: Table
    is_resampled: bool
    may_be_separated: bool
    allows_padding: bool = True  # False if atoms of no weight could change a user's statistic
    inputs: list[Input] = dataclasses.field(default_factory=list)
    stages: list[Stage] = dataclasses.field(default_factory=list)
    traits: list[Traits] = dataclasses.field(default_factory=list)
    groups: list[Expression | None] = dataclasses.field(default_factory=list)
    estimates: dict[str, tuple[Callable[[ColumnBounds], Bounds], Summary | None]] = dataclasses.field(
        default_factory=dict
    )
    ranges: dict[Expression, Bounds] = dataclasses.field(default_factory=dict)  # that a user or a recipe vouches for
    ratios: list[tuple[Expression, Expression]] = dataclasses.field(default_factory=list)  # of two in one unit
    shares: dict[Expression, Share] = dataclasses.field(default_factory=dict)  # the values that are such
    indicators: set[int] = dataclasses.field(default_factory=set)  # which of the inputs are
    observed_by: dict[str, str] = dataclasses.field(default_factory=dict)  # the indicator of each outcome with gaps
    python_calls: dict[int, PythonCall] = dataclasses.field(default_factory=dict)  # by the number of the stage
    separations: list[Separation] = dataclasses.field(default_factory=list)
    unseen: list[Unseen] = dataclasses.field(default_factory=list)
    atom_checks: list[Callable[[Columns], None]] = dataclasses.field(default_factory=list)
    facts: list[Callable[[], dict[str, object]]] = dataclasses.field(default_factory=list)

    def source(self, expression: Expression) -> Expression:
        """An expression of the inputs, as one of the data's columns."""
        return expression.substituted(lambda name: self.inputs[Leaf.named(name).number].expressions[0])

    def evaluate(self, expression: Expression, columns: Columns) -> np.ndarray:
        """The fixed part of a value, for each row."""
        used = range(len(self.inputs)) if varies(expression) else {leaf.number for leaf in leaves(expression)}
        shape = next(iter(columns.values())).shape

        def padded(one: Input) -> np.ndarray:
            return np.moveaxis(pad(one.on(columns), one.size, shape[-1]), -2, 0)

        inputs = tuple(padded(one) if index in used else np.empty(0) for index, one in enumerate(self.inputs))
        with np.errstate(all="ignore"):
            fixed = fixed_value(expression, inputs, self.stages, np)
        return np.broadcast_to(0.0 if fixed is None else fixed, shape)


def _fixed(value: RowValue) -> Expression:
    if varies(expression := of_rows(value)):
        raise TajaxError(
            "This stage takes a function of the columns alone, and was given one that rests on an earlier stage's fit. "
            "Only average takes those; or stack the equations of both steps in an EstimatingEquation."
        )
    return expression


@dataclasses.dataclass(frozen=True)
class Sample:
    """The rows of one group, or all of them.

    Whatever changes θ as a function of F, such as the scale of a ridge, comes from the `reference` rows and not from
    the `table`. Fits that share a reference therefore share q.
    """

    draft: Draft
    table: Table
    reference: Table
    group: RowValue | None = None
    words: str = ""  # for messages, as in " among the treated"

    @classmethod
    def of(cls, table: Table, reference: Table, is_resampled: bool = True, may_be_separated: bool = False) -> "Sample":
        return cls(Draft(table, reference, is_resampled, may_be_separated), table, reference)

    @classmethod
    def continuing(cls, draft: Draft) -> "Sample":
        """For further stages after a copy of those so far. The data are their own reference."""
        further = copy.copy(draft)
        vars(further).update({name: copy.copy(value) for name, value in vars(draft).items()}, reference=draft.table)
        return cls(further, draft.table, draft.table)

    def among(self, indicator: RowValue, name: str) -> "Sample":
        """The rows, and in a kernel the atoms, for which `indicator` is 1."""
        if not self.table.is_binary(members := self.values(indicator)):
            raise TajaxError(f"The indicator of the {name} must be 0 or 1 in every row. Write a comparison.")
        table = self.table.take(members == 1)
        if not len(table):
            raise TajaxError(f"There are no rows among the {name}{self.words}. Check the data.")
        same = self.table is self.reference
        reference = table if same else self.reference.take(self.values(indicator, self.reference) == 1)
        group = indicator if self.group is None else self.group * indicator
        return Sample(self.draft, table, reference, group, f" among the {name}{self.words}")

    def values(self, value: RowValue, table: Table | None = None) -> np.ndarray:
        """In each row, for a stage that takes a function of the columns alone."""
        return self.draft.evaluate(_fixed(value), (self.table if table is None else table).columns)

    def columns(self, names: Sequence[str], size: int | None = None) -> int:
        """Ask for several columns as one input, and get its number."""
        self.draft.inputs.append(Input(tuple(map(Expression.name, names)), size or len(names)))
        return len(self.draft.inputs) - 1

    def column(self, variable: Variable | str) -> RowValue:
        """A column, or an expression of columns that is finite in these rows."""
        if isinstance(variable, str):
            return RowValue.of_input(self.columns([variable]))
        self.table.evaluate(variable.expression, variable.label)
        self.draft.inputs.append(Input((variable.expression.with_codes(self.table.levels),), 1))
        return RowValue.of_input(len(self.draft.inputs) - 1)

    def source(self, value: RowValue) -> Expression:
        """The same value as an expression of the data's columns."""
        return self.draft.source(_fixed(value))

    def input_of(self, value: RowValue) -> int:
        """The number of an input that holds this value, for a stage that sorts the rows by it on the host."""
        if (name := _fixed(value).plain_name) is not None:
            return Leaf.named(name).number
        self.draft.inputs.append(Input((self.source(value),), 1))
        return len(self.draft.inputs) - 1

    def indicator(self, variable: Variable, role: str, needs_both: bool = True) -> RowValue:
        """A 0/1 column or expression. `role` says what it is, for messages."""
        value, label = self.column(variable), variable.label
        if role == "treatment":
            warn_of_the_case(self.table.codings, variable.expression.plain_name or "", role)
        values = self.values(value)
        if self.table.shows(odd := (values != 0) & (values != 1) & ~np.isnan(values)):
            raise TajaxError(
                f"The {role} {label} must be binary (0 or 1), but is {values[odd][0]:g} in {self.table.where(odd)}. "
                f"Recode it, or write a comparison such as I({label} == {values.max():g})."
            )
        if needs_both and self.table.shows(np.ptp(values, axis=-1) == 0):
            raise TajaxError(
                f"The {role} {label} has only {'one arm' if role == 'treatment' else 'one value'}{self.words}: it is "
                f"{values[0]:g} in every row. Both 0 and 1 must occur."
            )
        self.draft.indicators.add(len(self.draft.inputs) - 1)
        self.require(
            lambda atoms: np.isin(self.draft.evaluate(value.expression, atoms), (0, 1)).all(),
            f"The base gives the {role} values other than 0 and 1. Use a Bernoulli base for it.",
        )
        return value

    def is_observed(self, outcome: str, indicator: Variable) -> RowValue:
        """A base may mark a missing outcome by its indicator, by NaN, or by both."""
        marked = self.indicator(indicator, "indicator of an observed outcome", needs_both=False)
        y = self.column(outcome)
        self.draft.indicators.add(len(self.draft.inputs) - 1)
        self.draft.observed_by[outcome] = indicator.label
        return marked * apply("equal", y, y)

    def terms(self, formula: Formula) -> Terms:
        # Groups share their centres and knots, or their coefficients could not be compared.
        model = formula.model_matrix(self.reference, self.draft.reference)
        terms = Terms.of(model, self.reference, len(self.draft.inputs), self.words)
        self.draft.inputs.append(terms.input)
        self.draft.atom_checks.append(terms.check_atoms)
        if self.table is not self.reference:
            terms.check_rows(self.table, self.words)
        return terms if formula.offset is None else dataclasses.replace(terms, offset=self.column(formula.offset))

    def exposure(self, terms: Terms) -> np.ndarray | float:
        """For a log link: one over the mean of exp(offset), which turns a mean into a rate."""
        if terms.offset is None:
            return 1.0
        offset = self.values(terms.offset, self.reference)
        if self.reference.shows(np.abs(offset) > _LARGEST_LOG_OFFSET):
            raise TajaxError(
                f"The offset reaches {offset[np.abs(offset).argmax()]:g}, which is too large for a log link. Give its "
                "logarithm, as in offset(log(time))."
            )
        return 1 / np.vecdot(self.reference.shares, np.exp(offset))

    def require(self, holds: Callable[[Columns], object], message: str) -> None:
        """Refuse a base unless something `holds` of a sample of its atoms."""

        def check(atoms: Columns) -> None:
            if not holds(atoms):
                raise TajaxError(message)

        self.draft.atom_checks.append(check)

    def separated(self, message: str, terms: Terms, flat: np.ndarray) -> None:
        """For the next stage, in whose `flat` directions (whitened terms, ·) the loss falls for ever."""
        if not self.draft.may_be_separated:
            raise TajaxError(message)
        rows = terms.to_coefficients()[: len(terms)]
        is_infinite = np.linalg.norm(rows @ flat, axis=1) > 1e-2 * np.linalg.norm(rows, axis=1)
        infinite = (Leaf("estimate", len(self.draft.stages), int(entry)) for entry in np.flatnonzero(is_infinite))
        self.draft.separations.append(Separation(message, frozenset(infinite)))

    def may_lack(
        self, kinds: Sequence[dict[str, np.ndarray]], lacking_for: Iterable[DrawValue], weight: float = 1
    ) -> None:
        """Describe kinds of row by the columns in which they differ from these rows. The default makes them up if the
        sample is lacking for a value that θ uses, and then in all groups alike.
        """
        tables = [self.table.with_columns(kind) for kind in kinds]
        changed = tuple(dict.fromkeys(name for kind in kinds for name in kind))
        estimates = frozenset(leaf for value in lacking_for for leaf in leaves(value.expression))
        self.draft.unseen.append(Unseen(tables, changed, estimates, weight))

    def restrict(self, value: DrawValue, bounds: Bounds) -> None:
        """Say that a value of the draws has this range. Draws outside it are an error."""
        self.draft.ranges[value.expression] = float(bounds[0]), float(bounds[1])

    def as_share(self, value: DrawValue, event: RowValue, given: RowValue | None = None, odds: float = 1) -> DrawValue:
        """Say that a value is the chance of an event among these rows, or among those of them that meet `given`."""
        conditions = [each for each in (given, self.group) if each is not None]
        among = self.source(functools.reduce(operator.mul, conditions)) if conditions else Expression.number(1)
        self.draft.shares[value.expression] = Share(self.source(event), among, odds)
        self.restrict(value, (0.0, 1.0))
        return value

    def record(self, facts: Callable[[], dict[str, object]]) -> None:
        """Add to a result's diagnostics. This is also the place to warn, as it is called once for a result."""
        self.draft.facts.append(facts)

    def add(self, stage: Stage, traits: Traits) -> int:
        """Append a stage, and get its number."""
        self.draft.stages.append(stage)
        self.draft.traits.append(traits)
        self.draft.groups.append(None if self.group is None else self.group.expression)
        return len(self.draft.stages) - 1

    def estimate(
        self,
        stage: int,
        entry: int = 0,
        bounds: Bounds | Callable[[ColumnBounds], Bounds] = UNBOUNDED,
        summary: Summary | None = None,
    ) -> DrawValue:
        """One of a stage's estimates, with its range, which may depend on that of the columns."""
        if not 0 <= entry < self.draft.traits[stage].size:
            raise TajaxError(f"The stage has {self.draft.traits[stage].size} estimate(s), and so no entry {entry}.")
        value = DrawValue.estimated(stage, entry)
        of_columns = bounds if callable(bounds) else lambda _: bounds
        summary = summary and summary._replace(is_of_a_group=self.group is not None)
        self.draft.estimates[value.expression.names()[0]] = of_columns, summary
        return value
