"""The benchmark of offloading: real tasks and frames, in separate processes, over real sockets."""
