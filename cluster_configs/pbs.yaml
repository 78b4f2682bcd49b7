# Workers as PBS Pro or OpenPBS jobs. On a login node:
#   dcoreset summarize ... --cluster pbs.yaml --workers 32
# Check the lines marked CHANGE. Every dask-jobqueue setting for PBS works here.

jobqueue:
  pbs:
    name: dcoreset
    queue: null  # CHANGE: a queue that qstat -Q lists; null for the default
    account: null  # CHANGE: the account to charge, if your site wants one
    interface: ib0  # CHANGE: a private network that this machine and the nodes share (ip link)
    cores: 2  # of one job, which runs a worker on each; small jobs start soonest
    memory: 4GiB  # of one job
    resource-spec: null  # CHANGE on Torque, which has no select: nodes=1:ppn=2,mem=4gb
    walltime: "01:00:00"
    log-directory: dcoreset-logs
    job-script-prologue: []  # CHANGE if this Python needs it: ["module load python"]
