"""A certificate in a control loop: the safety filter and the export to C."""
