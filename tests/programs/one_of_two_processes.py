"""Half of a solve whose x is split between two processes: `one_of_two_processes.py PORT RANK`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

if __name__ == "__main__":
    port, rank = map(int, sys.argv[1:])
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, initialization_timeout=120)
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("d",)), jax.P("d"))
    whole = np.linspace(1, 2, 1000, dtype=np.float32)
    centre = jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])
    result = jaxqn.minimize(lambda x, c: jnp.sum(c * (x - c) ** 2) + jnp.sum(x - c) ** 2, 0 * centre, (centre,))
    (shard,) = result.x.addressable_shards
    print(
        "result", bool(result.success), shard.data.size, float(abs(np.asarray(shard.data) - whole[shard.index]).max())
    )
    jax.distributed.shutdown()
