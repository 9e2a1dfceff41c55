# A two-wheeled balancing vehicle, with four states.
# Planar Segway of the Ames lab: Molnar, Cosner, Singletary, Ubellacker, Ames (RA-L 2022). SI units.
# From the source: all parameters. Own choice: box, sets, voltage limit, dt.
states:
  p: [-2, 2]
  pitch: [-0.6, 0.6]
  v: [-3, 3]
  pitch_rate: [-4, 4]
inputs:
  voltage: [-20, 20]
parameters:
  g: 9.81
  R: 0.195
  L: 0.169
  bt: 2.45
  m: 44.798
  m0: 52.71
  J0: 5.108
  Km: 2.524
definitions:
  friction: bt * (v - R * pitch_rate)
  coupling: m * L * cos(pitch)
  force: (Km * voltage - friction) / R + m * L * sin(pitch) * pitch_rate^2
  torque: friction - Km * voltage + m * g * L * sin(pitch)
  det: m0 * J0 - coupling^2
dynamics:
  dt: 0.02
  derivative:
    p: v
    pitch: pitch_rate
    v: (J0 * force - coupling * torque) / det
    pitch_rate: (m0 * torque - coupling * force) / det
safe: abs(p) <= 0.3 and abs(pitch) <= 0.08 and abs(v) <= 0.3 and abs(pitch_rate) <= 0.4
unsafe: abs(p) >= 1.8 or abs(pitch) >= 0.5
