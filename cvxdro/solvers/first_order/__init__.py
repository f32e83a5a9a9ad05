"""What a first-order method may ask of a model, and a user's function as such a method."""
