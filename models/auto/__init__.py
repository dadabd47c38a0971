"""The default forecaster: `survival/`, `outlook.py`, `plans/` and `load/`, and what they share. See docs/auto.md."""
