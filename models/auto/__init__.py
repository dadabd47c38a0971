"""The default forecaster.

Private: only `idlecast.client` is a public Python interface.
"""
