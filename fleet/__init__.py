"""The view of a fleet and the questions asked of it. Pure: the client and the collector feed it the same messages.

Private: docs/architecture.md lists the public Python interfaces.
"""
