"""What a long job needs of the machine: devices, memory, cores, progress and checkpoints."""
