"""The agent's database, and the history that models read from it.

Private: only `idlecast.client` is a public Python interface.
"""
