"""Readers of Linux's `/proc`, `/sys`, `/dev` and `/run`, each under a root that a test may replace.

Private: docs/architecture.md lists the public Python interfaces.
"""
