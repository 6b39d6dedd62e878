"""TCP and TLS under the two servers: how many connections are kept, and for how long."""
