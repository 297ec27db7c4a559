"""Random streams, Newton, small solves and blocking over devices. Nothing here knows statistics."""
