"""The network graph, input regions, and searches for steep or misclassified inputs."""
