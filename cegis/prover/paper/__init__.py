"""Algorithm 1 of Mulagaleti and Del Prete: Lipschitz constants, level schedules and nets."""
