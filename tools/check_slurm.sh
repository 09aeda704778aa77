#!/usr/bin/env bash
# Run the example through the Slurm profile, from an installed wheel, on a one-node cluster.
#
#     apt-get install --no-install-recommends slurmctld slurmd slurmdbd munge mariadb-server iproute2
#     tools/check_slurm.sh          # the check, as root
#     tools/check_slurm.sh bash     # or any other command, on that cluster
#
# The cluster has its own network, which holds only loopback, and its own processes, which end with
# the script. Its state is in a scratch folder, which is kept after a failure.
# PACKAGES=.venv/lib/python3.11/site-packages borrows the dependencies instead of installing them.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

fail() {
  echo "check_slurm: $*" >&2
  exit 1
}

# Retry a command until it succeeds, for up to a minute.
wait_for() {
  for _ in $(seq 120); do
    "$@" >/dev/null 2>&1 && return
    sleep 0.5
  done
  fail "no answer to '$*'. See the logs in $SCRATCH."
}

# Build crugp's wheel, and install it with the Slurm plugin into an environment of its own.
install_wheel() {
  local pip=("$SCRATCH/venv/bin/pip" --quiet --disable-pip-version-check)
  "${PYTHON:-python3}" -m venv "$SCRATCH/venv"
  "${pip[@]}" wheel --no-deps --wheel-dir "$SCRATCH" "$root"
  "${pip[@]}" install --no-deps "$SCRATCH"/crugp-*.whl
  if [ -n "${PACKAGES:-}" ]; then
    realpath "$PACKAGES" >"$(echo "$SCRATCH"/venv/lib/*/site-packages)/borrowed.pth"
  fi
  "${pip[@]}" install --constraint "$root/constraints.txt" crugp snakemake-executor-plugin-slurm
}

# Write the cluster's settings and its key into the current folder.
configure() {
  cat >slurm.conf <<END
ClusterName=crugp
SlurmctldHost=localhost
SlurmUser=root
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$SCRATCH/munge.socket
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=localhost
AccountingStoragePass=$SCRATCH/munge.socket
StateSaveLocation=$SCRATCH/state
SlurmdSpoolDir=$SCRATCH/spool
SlurmctldPidFile=$SCRATCH/slurmctld.pid
SlurmdPidFile=$SCRATCH/slurmd.pid
ProctrackType=proctrack/linuxproc
PropagatePrioProcess=1
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost CPUs=2 RealMemory=32000
PartitionName=usual Nodes=localhost Default=YES
PartitionName=chosen Nodes=localhost
END
  cat >slurmdbd.conf <<END
DbdHost=localhost
SlurmUser=root
CommunicationParameters=NoInAddrAny
AuthInfo=socket=$SCRATCH/munge.socket
PidFile=$SCRATCH/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
END
  chmod 600 slurmdbd.conf
  mkdir state spool
  mungekey --create --keyfile munge.key
}

# Start the daemons, wait until the node is idle, and check that all listen only on loopback.
start_cluster() {
  hostname localhost
  ip link set lo up
  # With 127.0.0.1 alone, glibc takes the machine to have no IPv4, and resolves no name.
  ip address add 127.0.0.2/8 dev lo
  # Only the cluster sees this. SLURM_CONF would not do, as the plugin keeps it from srun.
  mount --bind "$SCRATCH" /etc/slurm
  export MYSQL_UNIX_PORT=$SCRATCH/mariadb.socket
  local database=(--no-defaults --user=root --datadir="$SCRATCH/database")
  munged --foreground --key-file munge.key --socket "$SCRATCH/munge.socket" \
    --pid-file munged.pid --seed-file munged.seed &>munged.log &
  mariadb-install-db "${database[@]}" --skip-test-db &>mariadb.log
  mariadbd "${database[@]}" --skip-networking --socket="$MYSQL_UNIX_PORT" &>>mariadb.log &
  wait_for mariadb-admin --no-defaults ping
  slurmdbd -D &>slurmdbd.log &
  wait_for sacctmgr list cluster
  slurmctld -D &>slurmctld.log &
  slurmd -D &>slurmd.log &
  wait_for sh -c 'sinfo | grep idle'
  sacctmgr -iQ add account climate >accounts.log
  sacctmgr -iQ add user root account=climate >>accounts.log
  if ss -Hltun | awk '{print $5}' | grep -v '^127\.'; then
    fail "a daemon listens beyond loopback."
  fi
}

# Run the example on the cluster, and check its jobs, its results and how it fails.
check() {
  export SBATCH_ACCOUNT=climate SBATCH_PARTITION=chosen
  # The plugin would otherwise look for finished jobs only every 40 seconds.
  local run=(crugp run --profile slurm --slurm-init-seconds-before-status-checks 2)
  "${run[@]}"
  "${run[@]}" 2>&1 | tee again.txt
  grep -q "Nothing to be done" again.txt || fail "a second run did work."

  # Every job of the workflow ran on Slurm, with the account and the partition that were asked for.
  sacct --allocations --noheader --parsable2 --format State,Account,Partition,ReqCPUS >jobs.txt
  local logs=(results/example/logs/*.log)
  [ "$(grep -cx 'COMPLETED|climate|chosen|[12]' jobs.txt)" = "${#logs[@]}" ] ||
    fail "not every job ran on Slurm as asked. See $PWD/jobs.txt."

  # The results equal those of a local run, and have skill.
  (mkdir here && cd here && crugp run results/example/kale.nc &>log.txt)
  python - <<'END'
import crugp, pandas, sys, xarray

assert crugp.__file__.startswith(sys.prefix), "crugp is not the wheel's"
there, here = (xarray.load_dataset(f"{top}/results/example/kale.nc") for top in (".", "here"))
xarray.testing.assert_equal(there, here)
for method in ("hmc", "hmc0"):
    assert "warning" not in xarray.load_dataset(f"results/example/{method}.nc").attrs, method
scores = pandas.read_csv("results/example/scores.csv").query("scheme == 'held-out'")
spread = xarray.load_dataset("results/example/observations.nc").truth.std().item()
assert (scores.rmse < 0.7 * spread).sum() == 4, scores
END

  # A job that fails gives its own message, and keeps the earlier result.
  cp results/example/observations.nc earlier.nc
  echo "analyses: {example: {years: 1700}}" >wrong.yaml
  if "${run[@]}" wrong.yaml &>wrong.txt || ! tail -n 1 wrong.txt | grep -q "^crugp: error: .*1700"; then
    fail "a failed job did not end the run with its own message. See $PWD/wrong.txt."
  fi
  cmp earlier.nc results/example/observations.nc || fail "a failed job lost the earlier result."
  echo "check_slurm: ${#logs[@]} jobs ran on $(sinfo --version), and the results are right."
}

# The script calls itself, at its end, inside new namespaces. This is that inner call.
if [ -n "${CRUGP_SLURM_SCRATCH:-}" ]; then
  SCRATCH=$CRUGP_SLURM_SCRATCH
  cd "$SCRATCH"
  configure
  start_cluster
  mkdir run && cd run
  PATH=$SCRATCH/venv/bin:$PATH
  "${@:-check}"
  exit
fi

[ "$(id -u)" = 0 ] || fail "run this as root, which the namespaces and slurmd need."
for program in slurmctld slurmd slurmdbd sbatch munged mariadbd ip ss; do
  command -v "$program" >/dev/null || fail "$program is missing. See the top of $0."
done
unset PYTHONPATH
SCRATCH=$(mktemp -d -t crugp-slurm.XXXXXX)
chmod 755 "$SCRATCH" # munged wants its socket within everyone's reach.
install_wheel
# When the first process of a PID namespace ends, the kernel ends all the others.
CRUGP_SLURM_SCRATCH=$SCRATCH unshare --net --uts --pid --mount-proc --kill-child "$0" "$@" ||
  fail "failed. Its files are in $SCRATCH."
rm -r "$SCRATCH"
