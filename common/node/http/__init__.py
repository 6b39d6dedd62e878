"""The operator's routes, and the server that runs them."""
