"""The other methods of the textbooks."""
