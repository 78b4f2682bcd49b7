# Worker processes on this machine, with Dask settings of your choice:
#   dcoreset summarize ... --cluster laptop.yaml --workers 4 --memory-limit 2GB
# Nothing here must change. Without --cluster you get the same workers with Dask's defaults.

temporary-directory: null  # where workers spill; name a disk if /tmp is small or in memory

distributed:
  scheduler:
    worker-saturation: 1.0  # hand a worker its next block only when it is free
  worker:
    memory:  # as fractions of --memory-limit
      spill: 0.7
      pause: 0.85
      terminate: 0.95
