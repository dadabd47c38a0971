"""The central service, and the tools that work on archived traces.

Private: only `idlecast.client` is a public Python interface.
"""
