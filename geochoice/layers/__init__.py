"""Reading, repairing, projecting and writing layers."""
