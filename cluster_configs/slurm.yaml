# Workers as Slurm jobs. On a login node, or from slurm-driver.sbatch:
#   dcoreset summarize ... --cluster slurm.yaml --workers 32
# Check the lines marked CHANGE. Every dask-jobqueue setting for Slurm works here.

jobqueue:
  slurm:
    name: dcoreset
    queue: null  # CHANGE: a partition that sinfo lists; null for the default
    account: null  # CHANGE: the account to charge, if your site wants one
    interface: ib0  # CHANGE: a private network that this machine and the nodes share (ip link)
    cores: 2  # of one job, which runs a worker on each; small jobs start soonest
    memory: 4GiB  # of one job
    walltime: "01:00:00"
    log-directory: dcoreset-logs
    job-script-prologue: []  # CHANGE if this Python needs it: ["module load python"]
