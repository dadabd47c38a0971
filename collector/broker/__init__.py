"""The embedded NATS broker and who may log in to it.

Private: docs/architecture.md lists the public Python interfaces.
"""
