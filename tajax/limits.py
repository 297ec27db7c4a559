"""Sizes far above real use. Input beyond them is refused before any work is done on it."""

from tajax.errors import TajaxError

FILE_BYTES = 2 * 2**30
COLUMNS = 20_000
FACTOR_LEVELS = 500
FORMULA_CHARACTERS = 10_000
EXPRESSION_DEPTH = 100
TERMS = 500


def check_level_count(name: str, count: int) -> None:
    if count > FACTOR_LEVELS:
        raise TajaxError(
            f"The factor {name!r} has {count:,} levels, and the limit is {FACTOR_LEVELS}. "
            "Merge rare levels, or use the column as a number."
        )
