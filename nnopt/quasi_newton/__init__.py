"""Methods that learn curvature from differences of gradients."""
