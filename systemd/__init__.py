"""The unit files, and the code that installs them.

Private: docs/architecture.md lists the public Python interfaces.
"""
