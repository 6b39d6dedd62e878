"""Reconciliation by rotations, for a low SNR."""
