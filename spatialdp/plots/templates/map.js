// The page holds the whole picture. This recolours it, moves its view and lists its places.
// The data's text goes into the page only as `textContent`.
const byId = (id) => document.getElementById(id);
const {names, centres, layers} = JSON.parse(byId("data").textContent);
const map = byId("map"), shapes = [...byId("places").children], placeOf = new Map(shapes.map((s, i) => [s, i]));
const whole = map.getAttribute("viewBox").split(" ").map(Number), PAGE = 15;
let view = whole, chosen = -1, listed = PAGE, sorting = {column: 0, sign: 1};

function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function button(text, action) {
  return Object.assign(make("button", text), {onclick: action});
}

function format(value) {
  if (typeof value === "string") return value;
  const size = Math.abs(value);
  return size >= 99.95 && size < 1e9 ? Math.round(value).toLocaleString("en") : value.toPrecision(3);
}

function describe(layer, place) {
  const [[, first], ...rest] = layer.columns, ends = Object.fromEntries(rest.map(([k, v]) => [k, format(v[place])]));
  const {lower, upper, ...others} = ends, more = Object.entries(others).map(([name, text]) => `; ${name} ${text}`);
  return format(first[place]) + (lower ? ` (${lower} to ${upper})` : "") + more.join("");
}

function valuesOf(place) {
  const lines = layers.flatMap((layer) => [make("dt", layer.label), make("dd", describe(layer, place))]);
  return [make("b", names[place]), make("dl", ...lines)];
}

function save(blob, name) {
  Object.assign(make("a"), {href: URL.createObjectURL(blob), download: name}).click();
}

// The map.

function showLayer() {
  const index = byId("layer").value, {palette, shades, unsure} = layers[index];
  for (const caption of document.querySelectorAll("[data-layer]")) caption.hidden = caption.dataset.layer !== index;
  shapes.forEach((shape, place) => shape.setAttribute("color", palette[shades[place]]));
  byId("unsure").setAttribute("d", unsure.map((place) => shapes[place].getAttribute("d")).join(""));
  map.dataset.shown = index;
}

function look(x, y, scale) {
  scale = Math.min(Math.max(scale, 1 / 200), 1);
  const corner = (centre, axis) =>
    Math.min(Math.max(centre - whole[axis + 2] * scale / 2, whole[axis]), whole[axis] + whole[axis + 2] * (1 - scale));
  view = [corner(x, 0), corner(y, 1), whole[2] * scale, whole[3] * scale];
  map.setAttribute("viewBox", view.join(" "));
  byId("hatch").setAttribute("patternTransform", `rotate(45) scale(${scale})`);
}

const middle = () => [view[0] + view[2] / 2, view[1] + view[3] / 2], zoomed = () => view[2] / whole[2];
const zoom = (factor) => look(...(chosen < 0 ? middle() : centres[chosen]), zoomed() * factor);
const under = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());

function nearest(cost) {
  let best = -1, least = Infinity;
  centres.forEach((centre, place) => {
    const own = cost(...centre);
    if (own < least) [best, least] = [place, own];
  });
  return best;
}

function choose(place) {
  if (place < 0) return;
  chosen = place;
  byId("chosen").setAttribute("d", shapes[place].getAttribute("d"));
  byId("values").replaceChildren(...valuesOf(place));
  const [x, y] = centres[place];
  if (x < view[0] || y < view[1] || x > view[0] + view[2] || y > view[1] + view[3]) look(x, y, zoomed());
  for (const row of byId("list").tBodies[0].rows) row.classList.toggle("chosen", row.place === place);
}

let drag = null;
map.onpointerdown = (event) => (drag = {from: under(event), x: event.clientX, y: event.clientY, moved: false});
map.onpointerleave = () => (byId("tip").hidden = true);
map.onpointermove = (event) => {
  const place = placeOf.get(event.target), tip = byId("tip");
  if (drag && event.buttons && (drag.moved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 5)) {
    const at = under(event), [x, y] = middle();
    look(x + drag.from.x - at.x, y + drag.from.y - at.y, zoomed());
  }
  tip.hidden = place === undefined || event.buttons > 0 || event.pointerType === "touch";
  if (tip.hidden) return;
  tip.replaceChildren(...valuesOf(place));
  tip.style.left = `${Math.max(Math.min(event.clientX + 16, innerWidth - tip.offsetWidth - 20), 0)}px`;
  tip.style.top = `${Math.max(Math.min(event.clientY + 16, innerHeight - tip.offsetHeight), 0)}px`;
};
map.onclick = (event) => {
  const at = under(event);  // A finger may miss a small place.
  if (!drag?.moved) choose(placeOf.get(event.target) ?? nearest((x, y) => Math.hypot(x - at.x, y - at.y)));
};
map.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;  // The page scrolls.
  event.preventDefault();
  const at = under(event), [x, y] = middle(), factor = Math.exp(Math.max(Math.min(event.deltaY / 200, 0.5), -0.5));
  look(at.x + (x - at.x) * factor, at.y + (y - at.y) * factor, zoomed() * factor);
}, {passive: false});
map.onkeydown = (event) => {
  const way = {ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1]}[event.key];
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  if ("+=-".includes(event.key)) zoom(event.key === "-" ? 2 : 0.5);
  if (!way) return;
  event.preventDefault();
  const [x0, y0] = chosen < 0 ? middle() : centres[chosen];
  choose(nearest((x, y) => {
    const along = (x - x0) * way[0] + (y - y0) * way[1], across = (x - x0) * way[1] - (y - y0) * way[0];
    return along > 0 || chosen < 0 ? Math.abs(along) + 2 * Math.abs(across) : Infinity;
  }));
};
byId("zoom-in").onclick = () => zoom(0.5);
byId("zoom-out").onclick = () => zoom(2);
byId("whole").onclick = () => zoom(1000);
byId("layer").onchange = showLayer;

byId("save-picture").onclick = async () => {
  const width = 900, height = Math.min(Math.round(width * view[3] / view[2]), 800), copy = map.cloneNode(true);
  copy.setAttribute("width", width);
  copy.setAttribute("height", height);
  const image = new Image(), canvas = make("canvas"), pen = canvas.getContext("2d"), font = "15px sans-serif";
  image.src = URL.createObjectURL(new Blob([new XMLSerializer().serializeToString(copy)], {type: "image/svg+xml"}));
  await image.decode();
  pen.font = font;
  let x = 20, y = 88;
  const key = [...document.querySelectorAll("[data-layer]:not([hidden]) li")].map((item) => {
    const room = pen.measureText(item.textContent).width + 40;
    if (x + room > width) [x, y] = [20, y + 24];
    x += room;
    return [item.textContent, item.querySelector("rect")?.getAttribute("fill"), x - room, y];
  });
  Object.assign(canvas, {width: 2 * width, height: 2 * (y + 20 + height)});
  pen.scale(2, 2);
  pen.fillStyle = "white";
  pen.fillRect(0, 0, width, y + 20 + height);
  pen.drawImage(image, 0, y + 16, width, height);
  const write = (text, style, ...at) => Object.assign(pen, {font: style, fillStyle: "black"}).fillText(text, ...at, width - 40);
  write(document.title, "bold 20px sans-serif", 20, 32);
  write(layers[byId("layer").value].title, "17px sans-serif", 20, 58);
  for (const [text, colour, left, base] of key) {
    if (colour) Object.assign(pen, {fillStyle: colour}).fillRect(left, base - 13, 16, 16);
    write(text, font, left + (colour ? 21 : 0), base);
  }
  canvas.toBlob((blob) => save(blob, "map.png"));
};

// The table.

const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase(), folded = names.map(fold);
const collator = new Intl.Collator(undefined, {numeric: true});
let order = [];

function sort() {
  const values = sorting.column ? layers[sorting.column - 1].columns[0][1] : names;
  const compare = typeof values[0] === "string" ? collator.compare : (a, b) => a - b;
  order = names.map((_, place) => place).sort((a, b) => sorting.sign * compare(values[a], values[b]));
  [...byId("list").tHead.rows[0].cells].forEach((cell, column) =>
    cell.setAttribute("aria-sort", column !== sorting.column ? "none" : sorting.sign > 0 ? "ascending" : "descending"));
  list();
}

function found() {
  const words = fold(byId("search").value).split(/[\s,]+/);
  return order.filter((place) => words.every((word) => folded[place].includes(word)));
}

function list() {
  const places = found(), rows = places.slice(0, listed).map((place) => {
    const name = button(names[place], () => (choose(place), byId("values").scrollIntoView({block: "nearest"})));
    const row = make("tr", make("td", name), ...layers.map((layer) => make("td", describe(layer, place))));
    return Object.assign(row, {place, className: place === chosen ? "chosen" : ""});
  });
  byId("list").tBodies[0].replaceChildren(...rows);
  byId("count").textContent = `${rows.length.toLocaleString("en")} of ${places.length.toLocaleString("en")} shown`;
  byId("more").hidden = places.length <= listed;
}

byId("search").oninput = () => ((listed = PAGE), list());
byId("search").onkeydown = (event) => void (event.key === "Enter" && choose(found()[0] ?? -1));
byId("more").onclick = () => ((listed *= 4), list());
byId("save-table").onclick = () => {
  // An apostrophe keeps a spreadsheet from running text.
  const cell = (v) => typeof v === "string" ? `"${v.replace(/^(?= *[=+\-@\t\r])/, "'").replaceAll('"', '""')}"` : v;
  const columns = [["Place", names], ...layers.flatMap(({label, columns}) =>
    columns.map(([name, values], i) => [i ? `${label}: ${name}` : label, values]))];
  const lines = [columns.map(([name]) => name), ...found().map((place) => columns.map(([, values]) => values[place]))];
  save(new Blob(["\ufeff", lines.map((line) => line.map(cell).join(",") + "\r\n").join("")], {type: "text/csv"}), "places.csv");
};

byId("list").tHead.append(make("tr", ...["Place", ...layers.map((layer) => layer.label)].map((label, column) =>
  make("th", button(label, () => ((sorting = {column, sign: sorting.column === column ? -sorting.sign : 1}), sort()))))));
document.body.classList.add("scripted");
addEventListener("pageshow", () => (showLayer(), sort()));  // After Back, a browser may restore the menu.
