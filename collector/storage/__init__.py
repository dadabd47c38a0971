"""The collector's database, and the one thread that writes to it.

Private: docs/architecture.md lists the public Python interfaces.
"""
