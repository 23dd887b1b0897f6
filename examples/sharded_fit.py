"""Denoises a photograph whose rows are split over four devices.

Every pixel is a variable. The pixels, the gradient and the L-BFGS history all stay split;
the solver exchanges only a few inner products an iteration.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

import jaxqn

jax.config.update("jax_num_cpu_devices", 4)  # on a machine with accelerators, those are used
stride = 4 if QUICK else 1
clean = load_sample_image("china.jpg")[:384:stride, ::stride].mean(-1, dtype=np.float32) / 255
noisy = clean + 0.15 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def energy(image: Array, noisy: Array) -> Array:
    edges = sum(jnp.sqrt(jnp.diff(image, axis=axis) ** 2 + 1e-3).sum() for axis in (0, 1))
    return 0.5 * jnp.sum((image - noisy) ** 2) + 0.09 * edges


by_rows = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)), jax.P("rows"))
start = jax.device_put(noisy, by_rows)
result = jaxqn.minimize(energy, start, args=(start,), gtol=1e-4)
print(f"{result.message} {clean.size:,} variables, {result.nfev} evaluations.")
print("Each device holds a block of", result.x.addressable_shards[0].data.shape)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
for ax, (name, image) in zip(axes, (("noisy", noisy), ("fitted", np.asarray(result.x))), strict=True):
    title = f"{name}: RMS error {np.sqrt(np.mean((image - clean) ** 2)):.3f}"
    print(title)
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
save(figure, "sharded_fit")
