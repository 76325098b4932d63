"""The full likelihood, by expectation propagation."""
