"""Each proposal whole, in its own folder: its draws, its defaults and its chains."""
