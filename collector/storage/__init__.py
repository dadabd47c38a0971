"""The collector's database, and the one thread that writes to it.

Private: only `idlecast.client` is a public Python interface.
"""
