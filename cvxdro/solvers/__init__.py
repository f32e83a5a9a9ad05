"""The methods that solve a model, and the tools that compare and explain them."""
