"""The commands; `cli/main.py` lists them.

Private: docs/architecture.md lists the public Python interfaces.
"""
