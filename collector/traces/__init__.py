"""Reads the trace files that people have.

Private: only `idlecast.client` is a public Python interface.
"""
