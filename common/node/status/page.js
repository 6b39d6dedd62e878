// Polls the node with the operator token, and redraws whatever has changed.

const POLL_MS = 2000;
const PATIENCE_MS = 10000;
const RECENT_BATCHES = 100;

const done = (batch) => batch.state === "done";
const CHARTS = [
  { name: "SNR", format: rounded, value: (batch) => batch.snr },
  { name: "Efficiency", format: percent, value: (batch) => (done(batch) ? batch.efficiency : null) },
  {
    name: "Throughput, M samples/s",
    format: rounded,
    fromZero: true,
    value: (batch) => (done(batch) && batch.seconds ? batch.samples / batch.seconds / 1e6 : null),
  },
  { name: "Failed frames", format: count, fromZero: true, value: (batch) => batch.frames.failed },
];
const LEAK_NAMES = { disclosed_levels: "disclosed levels", syndromes: "LDPC syndromes", bch: "BCH syndromes" };

const byId = (id) => document.getElementById(id);
const drawn = new Map();
let chosenId = null;
let timer = null;
let latestPoll = 0;

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function get(path) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}` };
  const reply = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await reply.json();
  if (!reply.ok) throw new Refusal(reply.status, body.message);
  return body;
}

// The chosen batch, or else the newest that is done. A string says why there is none.
async function detailed(batches) {
  if (chosenId === null) return batches.find(done) ?? batches[0] ?? "No batch has been uploaded yet.";
  if (!/^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/.test(chosenId)) return `${chosenId} is not a batch id.`;
  try {
    return batches.find((batch) => batch.id === chosenId) ?? (await get(`v1/batches/${chosenId}`));
  } catch (error) {
    if (error.status === 404) return error.message;
    throw error;
  }
}

async function poll() {
  clearTimeout(timer);
  const thisPoll = ++latestPoll;
  try {
    const [status, { batches }] = await Promise.all([get("v1/status"), get(`v1/batches?limit=${RECENT_BATCHES}`)]);
    const detail = await detailed(batches);
    if (thisPoll !== latestPoll) return;
    showScreen(true, "");
    showStatus(status);
    redraw("charts", batches, () => charts(batches));
    redraw("batches", [batches, detail.id], () => batches.map((batch) => batchRow(batch, detail.id)));
    redraw("detail", detail, () => (detail.id ? leakDetail(detail) : [element("p", { className: "quiet" }, detail)]));
    byId("detail-heading").textContent = detail.id ? `Where the leaked bits of ${detail.id} went` : "Leaked bits";
  } catch (error) {
    if (thisPoll !== latestPoll) return;
    if (error.status === 401) return signOut("That is not this node's operator token.");
    showScreen(true, error.status ? error.message : "The node does not answer. Trying again.");
  }
  timer = setTimeout(poll, POLL_MS);
}

// Leaving unchanged parts alone keeps the focus, the selection and the tooltips.
function redraw(id, data, build) {
  const text = JSON.stringify(data);
  if (drawn.get(id) !== text) byId(id).replaceChildren(...build());
  drawn.set(id, text);
}

function showScreen(signedIn, trouble) {
  byId("sign-in").hidden = signedIn;
  byId("board").hidden = byId("sign-out").hidden = byId("since").hidden = !signedIn;
  byId("board").classList.toggle("stale", Boolean(trouble));
  Object.assign(byId("trouble"), { textContent: trouble, hidden: !trouble });
}

function showStatus(status) {
  document.title = byId("heading").textContent = `cvrecon: ${status.role === "alice" ? "Alice" : "Bob"}`;
  byId("since").textContent = `up since ${clock(status.started_at)}`;
  byId("peer").textContent = status.peer_connected ? "connected" : "not connected";
  byId("peer").className = status.peer_connected ? "good" : "bad";
  byId("peer-problem").textContent = status.peer_problem?.message ?? "";
  redraw("warnings", status.warnings, () => status.warnings.map(noticeLine));
  byId("running").textContent = count(status.running);
  byId("waiting").textContent = count(status.waiting);
  byId("disk").textContent = bytes(status.disk_bytes);
}

function noticeLine({ code, message }) {
  return element("p", { className: "bad" }, `${message} [${code}]`);
}

function charts(batches) {
  const ended = batches.filter((batch) => batch.ended_at).sort((a, b) => Date.parse(a.ended_at) - Date.parse(b.ended_at));
  return CHARTS.map((kind) => {
    const points = ended.map((batch) => ({ id: batch.id, time: batch.ended_at, value: kind.value(batch) }));
    return chart(kind, points.filter((point) => point.value !== null));
  });
}

function batchRow(batch, shownId) {
  const link = element("button", { onclick: () => choose(batch.id), title: batch.id }, batch.id);
  const state = element("td", { className: batch.state }, batch.state);
  const frames = `${batch.frames.verified} / ${batch.frames.total}`;
  const cells = [link, state, count(batch.samples), rounded(batch.snr), percent(done(batch) ? batch.efficiency : null), frames];
  return row(cells, { className: batch.id === shownId ? "chosen" : "" });
}

function leakDetail(batch) {
  const notices = [batch.error, ...batch.warnings].filter(Boolean);
  const parts = notices.map(noticeLine);
  parts.push(element("p", {}, `${count(batch.leaked_bits)} bits leaked, of the key's ${count(batch.entropy_bits)} bits of entropy.`));
  if (batch.discarded_leak_bits) {
    parts.push(element("p", {}, `${count(batch.discarded_leak_bits)} more concern frames that are not in the key.`));
  }
  if (!batch.leaked_bits) return parts;

  const shares = Object.entries(batch.leak).map(([name, bits]) => {
    const bar = element("div", {});
    bar.style.width = percent(bits / batch.leaked_bits);
    return row([LEAK_NAMES[name] ?? name, element("td", { className: "bar" }, bar), count(bits), percent(bits / batch.leaked_bits)]);
  });
  const levels = batch.levels.map((level) => {
    const iterations = level.method === "ldpc" ? level.mean_iterations.toFixed(1) : "";
    return row([String(level.level), level.method, level.rate.toFixed(4), count(level.leaked_bits), iterations]);
  });
  return [...parts, table(["kind", "", "bits", "share"], shares), table(["level", "sent as", "rate", "bits", "iterations"], levels)];
}

function choose(id) {
  chosenId = id;
  poll();
}

function signOut(trouble) {
  clearTimeout(timer);
  latestPoll++;
  sessionStorage.removeItem("token");
  showScreen(false, trouble);
  byId("token").focus();
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  byId("token").value = "";
  if (!/^[!-~]+$/.test(token)) return signOut("A token is one word of ASCII characters.");
  sessionStorage.setItem("token", token);
  poll();
};
byId("find").onsubmit = (event) => {
  event.preventDefault();
  choose(byId("find-id").value.trim());
};
byId("sign-out").onclick = () => signOut("");

if (sessionStorage.getItem("token")) poll();
else signOut("");
