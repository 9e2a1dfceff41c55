#!/bin/bash
# One run of cegis on a Ray cluster that lasts as long as the allocation:
#
#   sbatch [--nodes=N] [--gpus-per-node=N] deploy/slurm.sh PROBLEM FOLDER [OPTION ...]
#
# Every node must see FOLDER and the Python environment that is active at submission.
#
#SBATCH --job-name=cegis
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

if (($# < 2)); then
    echo "usage: sbatch deploy/slurm.sh PROBLEM FOLDER [OPTION ...]" >&2
    exit 2
fi
problem=$1
folder=$(realpath -m "$2")
shift 2

# Jobs that share a node get different ports.
port=${RAY_PORT:-$((20000 + SLURM_JOB_ID % 10000))}

# This node's name may resolve to loopback, and Ray's own choice, the interface that leads to the
# internet, may be closed to the other nodes. So ask one of them where our srun came from.
elsewhere=()
if ((SLURM_JOB_NUM_NODES > 1)); then
    elsewhere=(--exclude="$SLURMD_NODENAME")
fi
host=${RAY_HEAD_IP:-$(srun --nodes=1 --ntasks=1 "${elsewhere[@]}" \
    printenv SLURM_LAUNCH_NODE_IPADDR || hostname)}
address=$host:$port
if [[ $host == *:* ]]; then
    address=[$host]:$port
fi

# Not under TMPDIR, which is often too long for the paths of Ray's sockets.
scratch=$(mktemp -d /tmp/ray-XXXXXX)
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_TMPDIR=$scratch
export XLA_PYTHON_CLIENT_PREALLOCATE=false

# shellcheck disable=SC2317  # called by the trap
clean_up() {
    jobs -p | xargs -r kill 2>/dev/null || true
    wait
    rm -rf "$scratch"
}
trap clean_up EXIT

node=(--block --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0
    --object-store-memory=500000000)

# Without this file in its home, a Ray head asks the clouds' metadata addresses where it is.
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local} # would move with HOME
HOME=$scratch ray start "${node[@]}" --head --node-ip-address="$host" --port="$port" \
    --include-dashboard=false --num-cpus=0 --num-gpus=0 &

wait_for_nodes() {
    if ! timeout 300 python - "$address" "$1" <<'PYTHON'; then
import sys, time, ray
ray.init(sys.argv[1], logging_level="error")
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]):
    time.sleep(0.5)
PYTHON
        echo "Ray did not start on every node: see its messages above. If the nodes cannot reach" \
            "$address, set RAY_HEAD_IP to an address of the first node that they can." >&2
        exit 4
    fi
}

# Started together, the head and the worker beside it would pick the same socket files.
wait_for_nodes 1

# Ray counts each node's GPUs from the CUDA_VISIBLE_DEVICES that Slurm sets.
srun --ntasks="$SLURM_JOB_NUM_NODES" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --export=ALL --no-kill --kill-on-bad-exit=0 --wait=0 \
    ray start "${node[@]}" --address="$address" --num-cpus="$SLURM_CPUS_PER_TASK" &
wait_for_nodes $((SLURM_JOB_NUM_NODES + 1))

# In the background, because bash runs no trap while it waits for a foreground command.
cegis run "$problem" --ray "$address" --out "$folder" "$@" &
run=$!
out_of_time=false
trap 'out_of_time=true; kill "$run"' USR1
trap 'kill "$run"' TERM

# A signal ends a wait early, so the status comes from a second one.
while kill -0 "$run" 2>/dev/null; do wait "$run" || true; done
status=0
wait "$run" || status=$?

# The same command line continues the folder.
if $out_of_time && ((status == 130)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
