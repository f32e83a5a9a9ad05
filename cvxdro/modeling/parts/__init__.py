"""The worst case of a cost in one random variable, for each kind of set and of cost."""
