"""Parts of the wrappers."""
