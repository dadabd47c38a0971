"""`auto` for the owner's load. Start at `ensemble.py`."""
