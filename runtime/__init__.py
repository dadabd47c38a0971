"""What the agent and the collector both need from the operating system.

Private: docs/architecture.md lists the public Python interfaces.
"""
