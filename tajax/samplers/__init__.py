"""From proposal draws and log m to posterior draws. Nothing here knows which functional made them."""
