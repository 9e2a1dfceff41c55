# Three trucks under a given controller, behind a leader that may brake hard.
# Three-vehicle platoon under its given controller: Ben Makhlouf and Kowalewski (ARCH 2014), as in ARCH-COMP. SI units.
# From the source: the matrix with communication on (its loss is left out), the leader's acceleration range,
# the 42 m spacing bound. Own choice: box, dt, safe set (the source starts at the origin).
states:
  e1: [-50, 20]
  de1: [-15, 15]
  a1: [-18, 10]
  e2: [-50, 20]
  de2: [-15, 15]
  a2: [-18, 10]
  e3: [-50, 20]
  de3: [-15, 15]
  a3: [-18, 10]
disturbances:
  a_lead: [-9, 1]
dynamics:
  dt: 0.1
  derivative:
    e1: de1
    de1: a_lead - a1
    a1: 1.605*e1 + 4.868*de1 - 3.5754*a1 - 0.8198*e2 + 0.427*de2 - 0.045*a2 - 0.1942*e3 + 0.3626*de3 - 0.0946*a3
    e2: de2
    de2: a1 - a2
    a2: 0.8718*e1 + 3.814*de1 - 0.0754*a1 + 1.1936*e2 + 3.6258*de2 - 3.2396*a2 - 0.595*e3 + 0.1294*de3 - 0.0796*a3
    e3: de3
    de3: a2 - a3
    a3: 0.7132*e1 + 3.573*de1 - 0.0964*a1 + 0.8472*e2 + 3.2568*de2 - 0.0876*a2 + 1.2726*e3 + 3.072*de3 - 3.1356*a3
safe: >-
  abs(e1) <= 3 and abs(de1) <= 1 and abs(a1) <= 1.5 and
  abs(e2) <= 3 and abs(de2) <= 1 and abs(a2) <= 1.5 and
  abs(e3) <= 3 and abs(de3) <= 1 and abs(a3) <= 1.5
unsafe: min(e1, e2, e3) <= -42
