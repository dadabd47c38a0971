"""Topics, versioned messages and the one MQTT connection wrapper.

Private: docs/architecture.md lists the public Python interfaces.
"""
