"""The sets with no fixed points. They take a cost through its affine pieces."""
