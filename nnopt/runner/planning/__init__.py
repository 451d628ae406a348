"""Turn what the user asked for into a list of runs, each with all its options."""
