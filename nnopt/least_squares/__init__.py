"""Gauss-Newton and Levenberg-Marquardt. An iteration flows through the folders in this order:

loss → jacobian → solvers → model → step

`base` has the loop, and `chooser` picks the kind of Jacobian, the solver and the way to find a step.
"""
