"""The commands; `cli/main.py` lists them.

Private: only `idlecast.client` is a public Python interface.
"""
