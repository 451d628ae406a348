"""Many small, independent least-squares fits at once."""
