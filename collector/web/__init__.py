"""The HTTP API and the dashboard.

Private: only `idlecast.client` is a public Python interface.
"""
