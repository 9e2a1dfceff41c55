"""A candidate: the barrier and controller networks, the controller's QP, and their files."""
