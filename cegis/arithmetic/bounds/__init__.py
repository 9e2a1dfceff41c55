"""Sound bounds of the closed loop and its Jacobian over batches of boxes, in float64.

Every result contains the value in exact real arithmetic. NaN means "unknown": the function may
be undefined or may overflow on the box, and no comparison with it counts as proven.
"""
