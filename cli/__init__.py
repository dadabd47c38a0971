"""Thin commands; the only place that wires the other packages together.

Private: only `idlecast.client` is a public Python interface.
"""
