"""Model formulas to the columns of their terms."""
