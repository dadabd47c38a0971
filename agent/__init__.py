"""The daemon on a volunteer's machine: sensors, tracker, store, forecaster, publisher.

Private: docs/architecture.md lists the public Python interfaces.
"""
