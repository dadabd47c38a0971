"""Network addresses."""

import ipaddress


def is_loopback(host: str) -> bool:
    """Whether this name or IP address can only mean this machine. Nothing is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
