"""Gauss-Newton and Levenberg-Marquardt: reading the loss, Jacobians, and the linear solves."""
