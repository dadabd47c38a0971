"""Readers of Linux's `/proc`, `/sys`, `/dev` and `/run`, each under a root that a test may replace.

Private: only `idlecast.client` is a public Python interface.
"""
