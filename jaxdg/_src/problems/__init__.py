"""A function with its noise, its bound and its optimum."""
