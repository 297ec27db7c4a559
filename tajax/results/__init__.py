"""The `Posterior`: its summaries, regions and storage. Nothing here knows how the draws were made."""
