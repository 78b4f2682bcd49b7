#!/usr/bin/env bash
# Runs a command beside a Slurm of two nodes on loopback, and stops Slurm when the command ends:
#   tests/slurm/two-nodes.sh pytest tests/clusters/test_slurm.py
# Needs root, and Debian's slurm-wlm and munge. The configuration, key and state live in a
# temporary folder, so a Slurm that the machine already has is neither used nor touched.
set -euo pipefail

[[ $# -gt 0 ]] || { echo "Usage: $0 COMMAND [ARGUMENT...]" >&2; exit 2; }
[[ $EUID -eq 0 ]] || { echo "slurmd needs root." >&2; exit 2; }
PATH=$PATH:/usr/sbin
for program in munged slurmctld slurmd sbatch; do
    command -v $program >/dev/null ||
        { echo "$program is missing: apt-get install slurm-wlm munge" >&2; exit 2; }
done

state=$(mktemp -d)
export SLURM_CONF=$state/slurm.conf
daemons=()
stop() {
    if [[ ${#daemons[@]} -eq 4 ]]; then
        timeout 10 scancel --partition=main || true
        for _ in {1..50}; do
            [[ -n $(timeout 5 squeue --noheader) ]] || break
            sleep 0.2
        done
    fi
    for pid in "${daemons[@]}"; do
        kill "$pid" 2>/dev/null && wait "$pid" || true
    done
    rm -rf "$state"
}
trap stop EXIT

read -r controller_port first_port second_port < <(python3 -c '
import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
print(*(server.getsockname()[1] for server in servers))')

# NoInAddrAny binds a daemon to the address of the host's name, so that name must be loopback.
# A private UTS namespace renames the host for the daemons alone.
on_loopback() { exec setsid unshare --uts sh -c 'hostname localhost && exec "$@"' sh "$@"; }

mkdir "$state/controller" "$state/first" "$state/second"
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$state/munge.socket
SlurmUser=root
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/%n
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/%n.pid
ProctrackType=proctrack/pgid
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# A node that stays silent for this many seconds is down. Its jobs are queued again.
SlurmdTimeout=15
# The nodes claim these resources whatever the machine has.
SlurmdParameters=config_overrides
NodeName=DEFAULT CPUs=3 RealMemory=16384
NodeName=first NodeHostname=localhost NodeAddr=127.0.0.1 Port=$first_port
NodeName=second NodeHostname=localhost NodeAddr=127.0.0.1 Port=$second_port
PartitionName=main Nodes=first,second Default=YES
PartitionName=closed Nodes=first,second State=DOWN
CONF

(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
chmod 755 "$state"  # munged insists that all can reach its socket
setsid munged --foreground --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munge.seed" &>"$state/munged.log" &
daemons=($!)
for _ in {1..100}; do
    [[ -S $state/munge.socket ]] && break
    sleep 0.1
done
on_loopback slurmctld -D &>"$state/slurmctld.log" &
daemons=($! "${daemons[@]}")
for node in first second; do
    on_loopback slurmd -D -N $node &>"$state/$node.log" &
    daemons=($! "${daemons[@]}")
done

until [[ $(sinfo --noheader --partition=main --format=%D,%t 2>/dev/null) == 2,idle ]]; do
    if ((SECONDS > 60)) || [[ $(jobs -pr | wc -l) -lt 4 ]]; then
        echo "Slurm did not start:" >&2
        tail -n 20 "$state"/*.log >&2
        exit 1
    fi
    sleep 0.3
done

DCORESET_TEST_SLURM=1 "$@"
