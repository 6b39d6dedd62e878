"""Bob's service, which runs his end for each batch."""
