"""Files and frames to checked columns; formulas to terms. Nothing here knows inference."""
