"""Problems with general constraints."""
