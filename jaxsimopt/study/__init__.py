"""The front doors: host code that checks input, shows progress and returns NumPy."""
