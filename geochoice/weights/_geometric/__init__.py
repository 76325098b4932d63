"""Links from shapes and distances."""
