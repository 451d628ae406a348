class Refusal(ValueError, RuntimeError):
    """This method cannot take this problem. Raised before any weight changes; the message names a way out."""
