"""`auto` for the survival curve, the safe time and the next hour. Start at `model.py`."""
