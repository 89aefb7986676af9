// Draws each chart from its Vega-Lite specification, one at a time so that the page stays usable.
(async () => {
  for (const source of document.querySelectorAll(".drawing > script")) {
    await new Promise((resume) => setTimeout(resume));
    const { spec } = vegaLite.compile(JSON.parse(source.textContent));
    const view = new vega.View(vega.parse(spec), { renderer: "none" });
    source.insertAdjacentHTML("afterend", await view.toSVG());
    view.finalize();
  }
  document.body.dataset.charts = "drawn";
})();
