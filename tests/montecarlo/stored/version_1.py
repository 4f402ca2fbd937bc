"""The study behind the folder version-1: 10 replications, seed 11. Never make that folder anew."""

import jax

from jaxwage.montecarlo import Study


def replicate(key, shared_key, n, shift, label):
    x = shift + jax.random.uniform(key, (n,))
    return {
        "estimate": x.mean(),
        "draw": {"shared": jax.random.uniform(shared_key)},
        "ok": x[0] < 1,
    }


study = Study(replicate, {"n": [3], "shift": [0.0, 0.5], "label": ["a"]}, block=4, name="stored")
