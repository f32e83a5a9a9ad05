"""Read a cost as maxima of functions that are affine in the outcome."""
