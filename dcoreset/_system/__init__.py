"""The process and its files: optional imports, threads, the allocator, writing all or nothing."""
