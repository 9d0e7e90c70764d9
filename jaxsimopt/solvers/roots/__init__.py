"""All roots of a noisy system, by random restarts on one sample."""
