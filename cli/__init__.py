"""Thin commands; the only place that wires the other packages together.

Private: docs/architecture.md lists the public Python interfaces.
"""
