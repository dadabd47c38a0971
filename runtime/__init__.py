"""What the agent and the collector both need from the operating system.

Private: only `idlecast.client` is a public Python interface.
"""
