"""What Levenberg-Marquardt minimises in place of the closure's loss as it is written. `interface` has the seam."""
