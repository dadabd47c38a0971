"""The default forecaster: `survival/`, `outlook.py` and `load/`, and what they share. See docs/auto.md."""
