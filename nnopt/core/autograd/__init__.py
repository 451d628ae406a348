"""What nnopt does with autograd beyond one backward pass: reading graphs, and batching passes."""
