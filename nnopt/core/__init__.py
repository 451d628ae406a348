"""What the method families share."""
