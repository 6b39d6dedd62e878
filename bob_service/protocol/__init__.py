"""Bob's end of the protocol."""
