"""The ETSI pool."""
