"""Runs the models over archived traces.

Private: only `idlecast.client` is a public Python interface.
"""
