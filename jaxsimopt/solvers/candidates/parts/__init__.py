"""Parts of the ranking and selection procedures."""
