"""The central service, and the tools that work on archived traces.

Private: docs/architecture.md lists the public Python interfaces.
"""
