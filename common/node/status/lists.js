// The lists of secrets and of batches. A row stays the same element for as long as it is listed, and so keeps the focus.

function showRows(body, items, shownId, cellsOf) {
  const wanted = new Set(items.map(({ id }) => id));
  const rows = new Map([...body.rows].map((row) => [row.dataset.id, row]));
  for (const [id, row] of rows) if (!wanted.has(id) && !row.contains(document.activeElement)) row.remove();
  let previous = null;
  for (const item of items) {
    const row = rows.get(item.id) ?? newRow(body, item.id);
    cellsOf(item).forEach((cell, at) => {
      fill(row.cells[at + 1], cell);
      row.cells[at + 1].classList.toggle("blank", cell === NONE);
    });
    placeAfter(body, previous, row);
    previous = row;
  }
  for (const row of body.rows) row.classList.toggle("chosen", row.dataset.id === shownId);
}

// Moving an element takes its focus, so the others move past the one that has it.
function placeAfter(body, previous, row) {
  const next = () => (previous ? previous.nextSibling : body.firstChild);
  if (row.contains(document.activeElement)) while (next() !== row) body.append(next());
  else if (next() !== row) body.insertBefore(row, next());
}

// A phone has no room for columns, so each cell carries its heading.
function newRow(body, id) {
  const cells = [...body.parentNode.tHead.rows[0].cells].map((heading) => {
    const cell = element("td", { className: heading.className });
    cell.dataset.heading = heading.textContent;
    return cell;
  });
  cells[0].append(opener(id));
  const row = element("tr", {}, cells);
  row.dataset.id = id;
  return row;
}

const cause = (notice) => notice && span("cause quiet", sentence(notice.message));

function showSecrets({ secrets }, shownId) {
  showRows(byId("secrets"), secrets, shownId, (secret) => [
    clock(secret.time),
    [outcome(secret), cause(secret.waiting_for)],
    count(secret.samples),
    count(secret.secret_bits),
  ]);
  fill(
    byId("secrets-note"),
    !secrets.length && "None yet. A secret needs a calibration, or a bound on the eavesdropper.",
  );
}

function showBatches(batches, now, shownId) {
  showRows(byId("batches"), batches, shownId, (batch) => [
    clock(timeOf(batch.created_at)),
    [
      outcome(batch),
      batch.state === "waiting" && span("quiet", ` for ${duration(now - timeOf(batch.created_at))}`),
      cause(batch.waiting_for),
    ],
    count(batch.samples),
    rounded(batch.snr),
    percent(batch.efficiency),
    batch.block === null ? count(batch.secret_bits) : span("quiet", `in block ${batch.block}`),
  ]);
}
