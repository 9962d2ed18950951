// What is on screen lives in the address, as "#/site?name=home01", so any view can be bookmarked.

import { queryString } from "./api.js";

export const href = (view, parameters = {}) => `#/${view}${queryString(parameters)}`;

export function currentRoute() {
  const [, view, query] = location.hash.match(/^#?\/?([a-z]*)(?:\?|$)(.*)/) ?? [
    null,
    "",
    location.hash.slice(1),
  ];
  return { view: view || "fleet", parameters: Object.fromEntries(new URLSearchParams(query)) };
}

/** Change some of the present view's parameters, without adding to the browser's history. */
export function amendRoute(changes) {
  const { view, parameters } = currentRoute();
  location.replace(href(view, { ...parameters, ...changes }));
}

/** Take the token from a sign-in link, and wipe it from the address bar. */
export function takeLinkToken() {
  const { view, parameters } = currentRoute();
  const { token, ...others } = parameters;
  if (token) history.replaceState(null, "", href(view, others));
  return token;
}
