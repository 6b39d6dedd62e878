"""The WebSocket between the two nodes."""
