"""The table of checked columns, and its design."""
