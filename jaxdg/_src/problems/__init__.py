"""A function, its noise, its bound and its optimum."""
