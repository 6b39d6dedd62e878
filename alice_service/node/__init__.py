"""Alice's service, which runs her end for each batch."""
