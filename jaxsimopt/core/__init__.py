"""Problems, spaces, the solver protocol, and the pure functions that drive them."""
