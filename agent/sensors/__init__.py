"""One small reader for each thing that the agent observes.

Private: only `idlecast.client` is a public Python interface.
"""
