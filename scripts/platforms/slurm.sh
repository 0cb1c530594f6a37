#!/usr/bin/env bash
# slurm.sh FOLDER: start a SLURM of one node on loopback, as this user and without cgroups.
# It needs Debian's slurmctld, slurmd, slurm-client and munge.
# Use it with  export SLURM_CONF=FOLDER/slurm.conf,  and stop it with  kill $(cat FOLDER/*.pid).
set -euo pipefail
mkdir -p "$1"/{state,spool}
cd "$1"
PATH=$PATH:/usr/sbin

[[ -f munge.key ]] || mungekey --create --keyfile "$PWD/munge.key"
munged --force --key-file="$PWD/munge.key" --socket="$PWD/munge.sock" --pid-file="$PWD/munged.pid" \
    --log-file="$PWD/munged.log" --seed-file="$PWD/munged.seed"

cat >slurm.conf <<END
ClusterName=one
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=26817
SlurmdPort=26818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$PWD/munge.sock
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
MessageTimeout=60
$(slurmd -C | sed -n 1p) NodeAddr=127.0.0.1
PartitionName=all Nodes=ALL Default=YES State=UP OverSubscribe=FORCE:4
END
printf 'CgroupPlugin=cgroup/v1\nCgroupAutomount=no\n' >cgroup.conf

export SLURM_CONF=$PWD/slurm.conf
slurmctld
slurmd
for _ in {1..60}; do
    [[ $(sinfo --noheader --format=%t) != idle ]] || exit 0
    sleep 1
done
echo "the node has not become idle; see $PWD/slurmd.log" >&2
exit 1
