"""Arithmetic on named values, parsed from text and never executed."""
