"""Text to calls: config files and command-line options. Their text is parsed and never executed."""
