"""The HTTP API and the dashboard.

Private: docs/architecture.md lists the public Python interfaces.
"""
