"""Alice's end of the protocol."""
