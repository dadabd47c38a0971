"""The embedded NATS broker and who may log in to it.

Private: only `idlecast.client` is a public Python interface.
"""
