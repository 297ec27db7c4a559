"""`fit` and its competitors: short functions that join the layers above. Nothing here reads settings files."""
