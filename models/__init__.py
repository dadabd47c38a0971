"""Pure forecasting: arrays and records in, forecasts out. No clock, file, socket or database.

Private: only `idlecast.client` is a public Python interface.
"""
