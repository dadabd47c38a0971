"""Topics, versioned messages and the one MQTT connection wrapper.

Private: only `idlecast.client` is a public Python interface.
"""
