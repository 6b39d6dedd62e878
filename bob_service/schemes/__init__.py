"""Bob's side of each scheme: its strategy and its decoder."""
