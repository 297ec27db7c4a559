"""Speed beside every peer. Run `python -m benchmarks --help` from the checkout."""
