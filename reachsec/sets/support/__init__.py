"""Support functions: how far a driven system reaches along a functional, and by what inputs."""
