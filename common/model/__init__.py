"""Plain data that all share: a batch, its options and calibration, the report, and errors."""
