(async () => {
  const data = JSON.parse(byId("data").textContent);
  const run = await loadPrograms(data.assembly, data.programs);
  byId("scripted").hidden = false;
  byId("unscripted").hidden = true;
  const state = explore(data, run);
  if (run.guard) fly(data, run, state);
})();
