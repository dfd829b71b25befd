"""The network graph, and regions of its inputs."""
