// Signs in, then keeps the present view fresh. A view is `{ title, load, render }`, and may give
// `keepMs` to be loaded less often.

import { get, token } from "./lib/api.js";
import { render } from "./lib/dom.js";
import { currentRoute, takeLinkToken } from "./lib/route.js";
import { Zone, ms } from "./lib/time.js";
import { failure, loading } from "./parts/notices.js";
import { shell } from "./parts/shell.js";
import { signInPage } from "./parts/sign-in.js";
import * as activity from "./views/activity.js";
import * as breaches from "./views/breaches.js";
import * as curtailment from "./views/curtailment.js";
import * as feeder from "./views/feeder.js";
import * as feeders from "./views/feeders.js";
import * as figures from "./views/figures.js";
import * as fleet from "./views/fleet.js";
import * as site from "./views/site.js";

const VIEWS = new Map(
  Object.entries({ fleet, feeders, feeder, site, breaches, figures, curtailment, activity }),
);
const PAUSE_MS = 1000;
const REFUSED = "That token is not in force. It may have expired or been revoked.";
const root = document.getElementById("app");

let session = null;
let overview = null;
let shown = null; // The last good load: `{ address, subject, context, data, loadedAt }`.
let error = null;
let timer = null;
let round = 0; // A slow answer must not replace a newer one.

function route() {
  const { view: name, parameters } = currentRoute();
  const view = VIEWS.get(name) ?? fleet;
  return { name, view, parameters, subject: `${name} ${parameters.name}` };
}

function paint() {
  const { name, view, parameters, subject } = route();
  const fits = shown?.subject === subject && (!error || shown.address === location.hash);
  const fallback = () => (error ? failure(error, refresh) : loading());
  const content = fits ? view.render(shown.data, shown.context) : fallback();
  const staleSince = error && fits ? shown.context.now : null;
  document.title = `${parameters.name ?? view.title} · Gridfence`;
  render(root, shell({ name, session, overview, error, staleSince, signOut }, content));
}

async function load(wanted) {
  const address = location.hash;
  const { view, parameters, subject } = route();
  session ??= await get("session");
  overview = await get("overview");
  const isFresh = shown?.address === address && performance.now() - shown.loadedAt < (view.keepMs ?? 0);
  if (isFresh && !wanted) return shown;
  const clock = { now: ms(overview.now), zone: new Zone(overview.timezone) };
  const context = { parameters, session, overview, ...clock, paint, refresh };
  return { address, subject, context, data: await view.load(context), loadedAt: performance.now() };
}

async function poll(wanted) {
  clearTimeout(timer);
  const mine = ++round;
  const outcome = await load(wanted).catch((thrown) => thrown);
  if (mine !== round) return;
  if (outcome.status === 401) return signOut(REFUSED);
  [shown, error] = outcome instanceof Error ? [shown, outcome] : [outcome, null];
  if (!document.hidden) timer = setTimeout(poll, PAUSE_MS);
  paint();
}

function refresh() {
  if (token.get()) poll(true);
}

function signIn(value) {
  token.set(value);
  session = null;
  paint();
  refresh();
}

function signOut(reason) {
  clearTimeout(timer);
  round++;
  token.clear();
  session = overview = shown = error = null;
  document.querySelector("dialog")?.remove();
  document.title = "Sign in · Gridfence";
  render(root, signInPage(signIn, reason));
  document.getElementById("token").focus();
}

function navigate() {
  const linked = takeLinkToken();
  if (linked) return signIn(linked);
  if (!token.get()) return signOut();
  if (error?.isWrongRequest) error = null;
  paint();
  if (shown && shown.subject !== route().subject) document.querySelector("main").focus();
  refresh();
}

addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", refresh);
navigate();
