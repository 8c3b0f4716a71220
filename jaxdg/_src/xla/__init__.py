"""All that exists only for how XLA compiles, or that uses the unstable parts of JAX."""
