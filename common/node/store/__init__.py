"""A node's state folder: the ledger, journals, results and the ETSI pool."""
