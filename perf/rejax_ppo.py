"""rejax's PPO on its Pendulum. A script for the peer's own Python, which lacks barrierbench.

Its argument is the settings as JSON. For each line that it reads, it trains the seeds for an epoch,
side by side under `vmap`, and then writes a line.
"""

import json
import os
import sys


def main(seeds: int, envs: int, steps: int, minibatch: int, passes: int, core: int | None) -> None:
    if core is not None:
        # Before JAX counts the cores.
        os.sched_setaffinity(0, {core})
    import jax
    from rejax import PPO

    ppo = PPO.create(
        env="Pendulum-v1",
        agent_kwargs={"activation": "tanh", "hidden_layer_sizes": (64, 64)},
        num_envs=envs,
        num_steps=steps // envs,
        num_minibatches=steps // minibatch,
        num_epochs=passes,
    )
    states = jax.vmap(ppo.init_state)(jax.random.split(jax.random.PRNGKey(0), seeds))
    epoch = jax.jit(jax.vmap(ppo.train_iteration))
    for _ in sys.stdin:
        states = jax.block_until_ready(epoch(states))
        print("done", flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
