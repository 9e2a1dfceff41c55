"""The learner: training points, the loss, Adam, the polish and the falsifier."""
