"""A posterior as text, as a table in HTML, and in pictures."""
