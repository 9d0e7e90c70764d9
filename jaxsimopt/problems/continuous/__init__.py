"""Problems on continuous spaces."""
