"""Sizes far above real use. Input beyond them is refused before any work is done on it."""

FILE_BYTES = 2 * 2**30
COLUMNS = 20_000
FACTOR_LEVELS = 500
FORMULA_CHARACTERS = 10_000
EXPRESSION_DEPTH = 100
TERMS = 500
