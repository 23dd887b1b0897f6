"""Explains a handwritten digit as a mixture of others, with weights between 0 and 1.

Without bounds the fit is exact and means nothing. With them, most weights land exactly on
zero, and the few that remain pick out digits like the target.
"""

import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot
from sklearn.datasets import load_digits

import jaxqn

pixels, labels = load_digits(return_X_y=True)
library, target = pixels[: 100 if QUICK else 1000], pixels[-1]


def misfit(weights: Array) -> Array:
    return jnp.mean((weights @ library - target) ** 2)


result = jaxqn.minimize(misfit, jnp.zeros(len(library)), bounds=(0, 1))
weights = np.asarray(result.x)
strongest = np.argsort(-weights)[:5]
print(f"{result.message} {result.nfev} evaluations.")
print(f"{np.count_nonzero(weights)} of {len(weights)} weights are not zero.")
print(f"The target is labelled {labels[-1]}; the strongest parts are labelled {labels[strongest]}.")

pictures = [
    ("target", target),
    ("mixture", weights @ library),
    *((f"{weights[i]:.2f} ×", library[i]) for i in strongest),
]
figure, axes = pyplot.subplots(1, len(pictures), figsize=(9, 1.7), layout="constrained")
for ax, (title, picture) in zip(axes, pictures, strict=True):
    ax.imshow(picture.reshape(8, 8), cmap="gray_r")
    ax.set(title=title, xticks=[], yticks=[])
save(figure, "bounded_fit")
