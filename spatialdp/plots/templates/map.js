// Bokeh draws. This only tells it which column to colour by.
Bokeh.embed.embed_item(JSON.parse(document.getElementById("document").textContent), "map").then(() => {
  const part = (name) => Bokeh.documents[0].get_model_by_name(name);
  const menu = document.getElementById("layer");

  function show() {
    for (const caption of document.querySelectorAll("[data-layer]")) {
      const layer = caption.dataset.layer, bar = part(`bar${layer}`);
      caption.hidden = layer !== menu.value;
      if (bar) bar.visible = !caption.hidden;
    }
    const fill = {field: `fill${menu.value}`}, bar = part(`bar${menu.value}`);
    if (bar) fill.transform = bar.color_mapper;
    part("places").glyph.fill_color = fill;
    document.getElementById("map").dataset.shown = menu.value;
  }

  menu.addEventListener("change", show);
  show();
});
