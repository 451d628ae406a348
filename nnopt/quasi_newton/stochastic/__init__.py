"""The parts of stochastic L-BFGS. `update` has its loop, and is the place to start reading."""
