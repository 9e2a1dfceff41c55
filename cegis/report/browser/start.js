(async () => {
  const data = JSON.parse(byId("data").textContent);
  const programs = await loadPrograms(data.assembly, data.programs);
  const live = data.live.map(({low, high}) => (low + high) / 2);
  // The programs, for the live values as they are now.
  const snapshot = () => {
    const values = [...live];
    return Object.fromEntries(Object.entries(programs).map(([name, f]) => [name, (...given) => f(...given, values)]));
  };
  byId("scripted").hidden = false;
  byId("unscripted").hidden = true;
  const state = explore(data, snapshot, live);
  if (programs.guard) fly(data, snapshot, state);
})();
