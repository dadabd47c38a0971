"""The view of a fleet and the questions asked of it. Pure: the client and the collector feed it the same messages.

Private: only `idlecast.client` is a public Python interface.
"""
