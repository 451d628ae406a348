"""Methods that read ``.grad``."""
