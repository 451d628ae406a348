"""From the terms of all chunks to one Gauss-Newton model."""
