"""One small reader for each thing that the agent observes.

Private: docs/architecture.md lists the public Python interfaces.
"""
