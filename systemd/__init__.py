"""The unit files, and the code that installs them.

Private: only `idlecast.client` is a public Python interface.
"""
