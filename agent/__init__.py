"""The daemon on a volunteer's machine: sensors, tracker, store, forecaster, publisher.

Private: only `idlecast.client` is a public Python interface.
"""
