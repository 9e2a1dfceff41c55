# A quadrotor near hover, with ten states.
# Near-hover quadrotor of Bouffard (2012), as in FaSTrack (Herbert et al., CDC 2017) and helperOC's Quad10D. SI units.
# From the source: parameters, 10 degree tilt commands, thrust up to 1.5 g. Own choice: box, sets, dt.
states:
  x: [-3, 3]
  vx: [-2.5, 2.5]
  theta_x: [-0.35, 0.35]
  omega_x: [-3, 3]
  y: [-3, 3]
  vy: [-2.5, 2.5]
  theta_y: [-0.35, 0.35]
  omega_y: [-3, 3]
  z: [-3, 3]
  vz: [-2.5, 2.5]
inputs:
  cmd_x: [-pi/18, pi/18]
  cmd_y: [-pi/18, pi/18]
  thrust: [0, 1.5 * 9.81]
parameters:
  d0: 10
  d1: 8
  n0: 10
  kT: 0.91
  g: 9.81
dynamics:
  dt: 0.05
  derivative:
    x: vx
    vx: g * tan(theta_x)
    theta_x: omega_x - d1 * theta_x
    omega_x: n0 * cmd_x - d0 * theta_x
    y: vy
    vy: g * tan(theta_y)
    theta_y: omega_y - d1 * theta_y
    omega_y: n0 * cmd_y - d0 * theta_y
    z: vz
    vz: kT * thrust - g
safe: >-
  abs(x) <= 0.4 and abs(vx) <= 0.3 and abs(theta_x) <= 0.05 and abs(omega_x) <= 0.3 and
  abs(y) <= 0.4 and abs(vy) <= 0.3 and abs(theta_y) <= 0.05 and abs(omega_y) <= 0.3 and
  abs(z) <= 0.4 and abs(vz) <= 0.3
unsafe: max(abs(x), abs(y), abs(z)) >= 2.5
