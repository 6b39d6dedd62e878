// Signs in, polls the node with the operator token, and follows what the operator chooses.

const POLL_MS = 2000;
const PATIENCE_MS = 10000;
const TYPING_MS = 250;
const SEARCH_AGAIN_MS = 10000; // a search reads every id in the ledger
const PAGE_ROWS = 15;
const BLOCK_ID = /^([A-Za-z0-9][A-Za-z0-9._-]{0,63})\/(0|[1-9][0-9]{0,11})$/;

// All that is known under one token. Signing out drops it whole.
const newVisit = () => ({ answeredAt: null, chosenId: null, cursors: [], page: null, overview: null });
let visit = newVisit();
let timer = null;
let latestPoll = 0;

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function get(path, query = {}) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}` };
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== undefined));
  const reply = await fetch(`${path}?${given}`, {
    headers,
    cache: "no-store",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (reply.ok) return reply.json();
  const { message } = await reply.json();
  throw new Refusal(reply.status, message);
}

// Null for what the node does not hold.
const find = (path) => get(path).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

async function findSubject(id) {
  const [, stream, block] = id.match(BLOCK_ID) ?? [];
  const found = await find(stream ? `v1/streams/${stream}/blocks/${block}` : `v1/batches/${id}/entry`);
  return found && { ...found, id };
}

async function readPage() {
  const [search, state] = [byId("search").value.trim() || undefined, byId("state").value || undefined];
  const query = { limit: PAGE_ROWS, search: search?.slice(0, 64), state, cursor: visit.cursors.at(-1) };
  const [key, held] = [JSON.stringify(query), visit.page];
  if (search && held?.key === key && performance.now() < held.readAt + SEARCH_AGAIN_MS) return held;
  return {
    ...(await get("v1/batches", query)),
    key,
    search,
    isFiltered: Boolean(search || state),
    readAt: performance.now(),
  };
}

// The chosen batch or block; or else the latest secret, or the latest batch. A string says why there is none.
async function readSubject(overview, batches) {
  const id =
    visit.chosenId ??
    (overview.stream ? overview.secrets.find(hasEnded) : null)?.id ??
    overview.latest_batch?.id ??
    batches[0]?.id;
  if (!id) return "No batch has been uploaded yet.";
  return (await findSubject(id)) ?? `This node holds no ${isBlock(id) ? "block" : "batch"} ${id}.`;
}

// The row with the keyboard's focus stays, and stays true, when newer ones push it off the page.
async function readFocused(batches) {
  const id = byId("batches").contains(document.activeElement) && document.activeElement.dataset.opens;
  return id && !batches.some((batch) => batch.id === id) ? present([await findSubject(id)]) : [];
}

async function readBoard() {
  const stream = byId("stream").selectedIndex > 0 ? byId("stream").value : undefined;
  const [overview, page] = await Promise.all([
    get("v1/overview", { stream, seconds: byId("seconds").value }),
    readPage(),
  ]);
  // A lone batch now and then should not hide a stream's open block.
  const withBlock = stream ?? overview.streams.find(Boolean);
  const [totals, subject, focused] = await Promise.all([
    withBlock ? find(`v1/streams/${withBlock}`) : null,
    readSubject(overview, page.batches),
    readFocused(page.batches),
  ]);
  return { overview, page, totals, subject, focused };
}

function showBoard({ overview, page, totals, subject, focused }) {
  Object.assign(visit, { overview, page });
  showOverview(overview, totals);
  showSecrets(overview, subject.id);
  showBatches([...page.batches, ...focused], overview.now, subject.id);
  showDetail(subject, overview.now);
  const missing = page.search
    ? `No batch here has “${page.search}” in its id.`
    : page.isFiltered
      ? "No batch is in that state."
      : "None yet.";
  fill(byId("batches-note"), !page.batches.length && !BLOCK_ID.test(page.search ?? "") && missing);
  // Not `disabled`, which would take the focus from a button that has just been pressed.
  byId("newer").ariaDisabled = !visit.cursors.length;
  byId("older").ariaDisabled = page.next === null;
}

// The status goes first and alone. It needs no disk, so its warnings show even when nothing else can be read.
async function poll() {
  clearTimeout(timer);
  const thisPoll = ++latestPoll;
  let hasStatus = false;
  try {
    const status = await get("v1/status");
    if (thisPoll !== latestPoll) return;
    [visit.answeredAt, hasStatus] = [Date.now() / 1000, true];
    showSignedIn(true);
    showStatus(status);
    const board = await readBoard();
    if (thisPoll !== latestPoll) return;
    showBoard(board);
    showTrouble("");
  } catch (error) {
    if (thisPoll !== latestPoll) return;
    if (error.status === 401) return signOut("That is not this node's operator token.");
    if (!hasStatus) showPeer(visit.answeredAt && span("quiet", "unknown"));
    showTrouble(`${troubleOf(error, hasStatus)} Trying again.`);
  }
  if (!document.hidden) timer = setTimeout(poll, POLL_MS);
}

function troubleOf(error, hasStatus) {
  if (error.status && error.message) return sentence(error.message);
  if (hasStatus) return "The node does not answer in full, so some figures are old.";
  if (!visit.answeredAt) return "The node does not answer, so the token cannot be checked.";
  return `The node does not answer. What follows is as it was at ${clock(visit.answeredAt)}.`;
}

function showTrouble(trouble) {
  byId("board").classList.toggle("stale", Boolean(trouble));
  byId("trouble").hidden = !trouble;
  fill(byId("trouble"), trouble);
}

function showSignedIn(isSignedIn) {
  byId("sign-in").hidden = isSignedIn;
  byId("board").hidden = byId("node").hidden = byId("sign-out").hidden = !isSignedIn;
}

function signOut(trouble) {
  clearTimeout(timer);
  latestPoll++;
  sessionStorage.removeItem("token");
  visit = newVisit();
  for (const part of document.querySelectorAll("[data-live]")) part.replaceChildren();
  byId("filter").reset();
  document.title = "cvrecon";
  showSignedIn(false);
  showTrouble(trouble);
  byId("token").focus();
}

async function choose(id) {
  visit.chosenId = id;
  await poll();
  const { top } = byId("detail-heading").getBoundingClientRect();
  if (top < 0 || top > innerHeight - 150) byId("detail-heading").scrollIntoView();
}

function turnPage(button, change) {
  if (button.ariaDisabled === "true") return;
  byId("older").ariaDisabled = true; // until the next page's cursor is known
  change(visit.cursors);
  poll();
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  byId("token").value = "";
  if (!/^[!-~]+$/.test(token)) return signOut("A token is one word of ASCII characters.");
  sessionStorage.setItem("token", token);
  poll();
};
byId("sign-out").onclick = () => signOut("");
byId("board").onclick = ({ target }) => target.dataset.opens && choose(target.dataset.opens);
byId("stream").onchange = byId("seconds").onchange = poll;
byId("newer").onclick = ({ target }) => turnPage(target, (cursors) => cursors.pop());
byId("older").onclick = ({ target }) => turnPage(target, (cursors) => cursors.push(visit.page.next));
byId("filter").oninput = () => {
  visit.cursors = [];
  latestPoll++;
  clearTimeout(timer);
  timer = setTimeout(poll, TYPING_MS);
};
byId("filter").onsubmit = (event) => {
  event.preventDefault();
  const typed = byId("search").value.trim();
  if (BLOCK_ID.test(typed) || BLOCK_ID.test(`${typed}/0`)) choose(typed);
};
onresize = () => visit.overview && showCharts(visit.overview);
document.onvisibilitychange = () => !document.hidden && sessionStorage.getItem("token") && poll();

if (sessionStorage.getItem("token")) {
  showSignedIn(false);
  poll();
} else signOut("");
