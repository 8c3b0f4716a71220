"""Prints, as NAME=1, JAX's flags that switch on what its next releases will do by default."""

import sys

import jax
import jax.numpy as jnp

ANNOUNCEMENT = "enabled by default in future versions"  # JAX adds it to such a flag's help.


def is_usable(flag):
    """Tells whether JAX itself can batch and differentiate a loop with this flag on."""
    jax.config.update(flag, True)
    try:
        jax.vmap(jax.grad(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * y, x)))(jnp.ones(2))
    except NotImplementedError as error:
        print(f"{flag} stays off, as JAX has not finished it: {error}", file=sys.stderr)
        return False
    finally:
        jax.config.update(flag, False)
    return True


helps = {name: about.get("help") or "" for name, (*_, about) in jax.config.meta.items()}
announced = [name for name, text in helps.items() if ANNOUNCEMENT in text]
if not announced:
    sys.exit("found none of JAX's upgrade flags: has the wording of their help changed?")
print(*(f"{x.upper()}=1" for x in announced if not jax.config.values[x] and is_usable(x)))
