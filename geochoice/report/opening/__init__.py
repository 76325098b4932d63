"""The sentences with which a report opens, for a reader who is no statistician. None of them claims a cause."""
