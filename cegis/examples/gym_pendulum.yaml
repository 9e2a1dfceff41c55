# Gymnasium's Pendulum-v1, kept near upright. Its policies see the cosine and sine of the angle.
states:
  theta: [-pi, pi]
  omega: [-8, 8]
periodic: [theta]
inputs:
  torque: [-2, 2]
definitions:
  speed: clip(omega + 0.05 * (15 * sin(theta) + 3 * torque), -8, 8)
dynamics:
  next:
    theta: theta + 0.05 * speed
    omega: speed
safe: abs(theta) <= 0.1 and abs(omega) <= 0.3
unsafe: abs(theta) >= 0.6
policy:
  observation: [cos(theta), sin(theta), omega]
