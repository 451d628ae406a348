"""The test that a run has ended at a minimum, which `fit_many` and the closure methods share."""
