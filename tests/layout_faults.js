// Measures each line of text on a page, and says what is wrong with where it stands.
() => {
  const faults = [];
  const SLACK = 1;
  const grow = (box, x, y) =>
    new DOMRect(box.x - x, box.y - y, box.width + 2 * x, box.height + 2 * y);
  const meet = (a, b) =>
    Math.min(a.right, b.right) > Math.max(a.left, b.left) &&
    Math.min(a.bottom, b.bottom) > Math.max(a.top, b.top);
  const holds = (outer, inner) =>
    inner.left >= outer.left - SLACK && inner.right <= outer.right + SLACK &&
    inner.top >= outer.top - SLACK && inner.bottom <= outer.bottom + SLACK;

  const texts = [];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode;
    const parent = node.parentElement;
    if (!node.data.trim() || parent.closest("#js-plotly-tester, .hoverlayer")) continue;
    if (!parent.checkVisibility({ opacityProperty: true, visibilityProperty: true })) continue;
    const range = new Range();
    range.selectNode(node);
    const chart = parent.closest(".js-plotly-plot");
    const name = `"${node.data.trim().slice(0, 40)}"`;
    for (const line of range.getClientRects()) {
      // A line's box has leading, which may be shared. In a chart, labels that touch read as one.
      const leading = Math.min(line.width, line.height) * 0.15;
      const [along, across] = [chart ? SLACK : 0, -leading];
      const turned = parent.closest('[transform*="rotate(90"], [transform*="rotate(-90"]');
      const box = turned ? grow(line, across, along) : grow(line, along, across);
      texts.push({ name, parent, chart, box });
    }
  }

  texts.forEach(({ name, parent, chart, box }, place) => {
    for (const other of texts.slice(place + 1)) {
      if (other.parent !== parent && meet(box, other.box)) {
        faults.push(`${name} overlaps ${other.name}`);
      }
    }
    const frames = [parent.closest("svg, .table, dl > div, section, body")];
    // A legend that is too long for its chart scrolls within itself.
    frames.push(parent.closest(".legend")?.querySelector(".bg"));
    if (frames.some((frame) => frame && !holds(frame.getBoundingClientRect(), box))) {
      faults.push(`${name} is cut off`);
    }
    for (const plot of chart?.querySelectorAll(".nsewdrag") ?? []) {
      if (meet(grow(plot.getBoundingClientRect(), -SLACK, -SLACK), box)) {
        faults.push(`${name} lies on a plot`);
      }
    }
  });

  for (const chart of document.querySelectorAll(".js-plotly-plot")) {
    const name = `the chart "${chart.ariaLabel}"`;
    const tools = chart.querySelector(".modebar")?.getBoundingClientRect();
    for (const text of texts) {
      if (tools && text.chart === chart && meet(tools, text.box)) {
        faults.push(`the buttons of ${name} cover ${text.name}`);
      }
    }
  }
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");
  return faults;
}
