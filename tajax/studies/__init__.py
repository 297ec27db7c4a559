"""Scenarios, metrics, and running and resuming many fits. Nothing here knows the command line."""
