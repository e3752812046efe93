"""RLtools' PPO on its C++ pendulum. A script for the peer's own Python, like rejax_ppo.py.

It trains the seeds one after another, as we do.
"""

import json
import os
import sys
from pathlib import Path

_HEADER = """#include <rl_tools/rl/environments/pendulum/operations_cpu.h>
namespace envs = rl_tools::rl::environments;
template <typename T, typename TI>
using ENVIRONMENT_FACTORY = envs::Pendulum<envs::pendulum::Specification<T, TI>>;
"""


def main(
    seeds: int,
    envs: int,
    steps: int,
    minibatch: int,
    passes: int,
    core: int | None,
    activation: str,
) -> None:
    if core is not None:
        os.sched_setaffinity(0, {core})
    from rltools import CACHE_PATH, PPO

    folder = Path(CACHE_PATH, "pendulum")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "environment.h").write_text(_HEADER)
    module = PPO(
        {"path": str(folder), "action_dim": 1, "observation_dim": 3},
        interface_name=f"{activation}_{minibatch}",
        enable_evaluation=False,
        # It refuses to build without MKL, and so is never timed without it.
        force_blas=True,
        STEP_LIMIT=10**6,
        ACTOR_ACTIVATION_FUNCTION=activation,
        CRITIC_ACTIVATION_FUNCTION=activation,
        N_ENVIRONMENTS=envs,
        ON_POLICY_RUNNER_STEPS_PER_ENV=steps // envs,
        BATCH_SIZE=minibatch,
        N_EPOCHS=passes,
        OPTIMIZER_ALPHA=3e-4,
    )
    states = [module.State(seed) for seed in range(seeds)]
    for _ in sys.stdin:
        for state in states:
            state.step()
        print("done", flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
