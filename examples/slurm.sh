#!/bin/bash
# A Ray cluster for the length of one Slurm job. From a checkout on a shared file system:
#     make install && sbatch examples/slurm.sh paper
# Its arguments are those of `barrierbench run`. After a requeue, it goes on from the checkpoints.
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=20 --mem-per-cpu=1G
#SBATCH --requeue --open-mode=append
set -euo pipefail
PATH=$PWD/.venv/bin:$PATH

# A new token for each job. It reaches the other nodes in the environment, and is never written down.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# Another job may share a node, so Ray uses none of its fixed ports. With 0 it picks a free one.
each_node=(--num-cpus "$SLURM_CPUS_PER_TASK" --dashboard-agent-listen-port 0
  --min-worker-port 0 --max-worker-port 0)
# The other nodes must know the head's port, and its client server takes no 0 and has no off switch.
read -r port client_port < <(python -c '
import socket
servers = [socket.create_server(("", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))')
head=$(hostname):$port

# With --block, Ray stays a child of this job, and so ends with it.
ray start --head --port "$port" --ray-client-server-port "$client_port" --include-dashboard false \
  "${each_node[@]}" --block &
for _ in {1..60}; do
  ray health-check --address "$head" 2>/dev/null && break
  sleep 2
done
if ((others = SLURM_JOB_NUM_NODES - 1)); then
  # srun does not inherit --cpus-per-task, and would give each node's Ray one core.
  srun --nodes="$others" --ntasks="$others" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --exclude="$SLURMD_NODENAME" \
    ray start --address "$head" "${each_node[@]}" --block &
fi
trap 'kill $(jobs -p)' EXIT
barrierbench run "$@" --address "$head"
