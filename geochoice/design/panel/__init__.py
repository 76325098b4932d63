"""The design of a linear panel of areas."""
