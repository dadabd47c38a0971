"""The agent's database, and the history that models read from it.

Private: docs/architecture.md lists the public Python interfaces.
"""
